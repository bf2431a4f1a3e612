import { setTimeout as sleep } from "node:timers/promises";
import type { SendOptions, SocketGD, SocketGDError } from "../../index.js";
import { ConnectorError, textOf } from "./errors.js";
import type { Fields, Logger, Progress } from "./types.js";
import { eventOf, type Calls, type Reply, type Request } from "./wire.js";

const FIRST_RETRY_MS = 100;
const MAX_RETRY_MS = 10_000;
/** Failures that the same call would meet again. */
const FINAL = ["ABORTED", "CLOSED", "SUPERSEDED", "INVALID_ARGUMENT", "UNENCODABLE", "MESSAGE_TOO_LARGE", "EXPIRED"];
const FINAL_ANSWERS = ["INVALID_ARGUMENT", "TASK_OVER", "ATTACHMENT_TOO_LARGE", "MESSAGE_TOO_LARGE", "UNENCODABLE"];

/** The connector's calls to the backend. */
export class Uplink {
  /** Set once the controller has stopped. */
  closed = false;

  constructor(
    private readonly channel: SocketGD,
    private readonly log: Logger,
  ) {}

  /** Progress is only worth sending now, so none piles up while the link is down. */
  report(progress: Progress, headers: SendOptions["headers"]): void {
    if (!this.channel.stats().connected) return;
    this.channel.enqueue(eventOf("progress"), progress, { headers }).catch(() => {});
  }

  /** Tries again for as long as the backend fails in a way that can pass, as when its store is down. */
  async call<Name extends keyof Calls>(
    name: Name,
    request: Request<Name>,
    options: SendOptions = {},
  ): Promise<Reply<Name>> {
    // Logs and dead letters have no use for configuration, records or files.
    const secret = name !== "result";
    for (let delayMs = FIRST_RETRY_MS; ; delayMs = Math.min(delayMs * 2, MAX_RETRY_MS)) {
      try {
        return await this.channel.emitWithAck(eventOf(name), request, { ...options, secret });
      } catch (error) {
        const { code, cause } = error as SocketGDError & { cause?: Fields };
        if (code === "REJECTED" && FINAL_ANSWERS.includes(cause?.code)) {
          throw new ConnectorError(cause?.code, textOf(cause));
        }
        if (this.closed || FINAL.includes(code)) throw error;
        this.log.warn({ code }, `The backend did not take "${name}", which will be sent again: ${textOf(error)}`);
        await sleep(delayMs, undefined, { signal: options.signal, ref: false });
      }
    }
  }
}
