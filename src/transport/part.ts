import type { SocketGDError } from "../protocol/errors.js";
import type { Observers } from "./observers.js";
import type { Settings } from "./options.js";
import type { InvariantHost } from "./states.js";

export type EndCode = "CLOSED" | "SUPERSEDED" | "STORE_FORMAT" | "PEER_EXPIRED" | "IDENTITY_CHANGED";

/** Why a channel takes no more messages. */
export interface Ending {
  readonly code: EndCode;
  readonly cause?: SocketGDError;
}

/** What every part may use of its channel. Each part adds what else it needs in an interface of its own. */
export interface PartHost extends InvariantHost {
  readonly name: string;
  readonly settings: Settings;
  readonly observers: Observers;
  /** Undefined while the channel is open. */
  readonly ending: Ending | undefined;
  /** Asks for a flush at the end of this tick. */
  schedule(): void;
  /** Runs application code once the current step is over. */
  later(task: () => void): void;
  raise(name: "warning" | "error" | "superseded", error: SocketGDError): void;
}
