// A BackendClient makes the connector's calls to the backend. It repeats a call for as long as the failure can pass, as
// when the backend's store is down, until the call's signal aborts or the controller stops.
import { setTimeout as sleep } from "node:timers/promises";
import { backoffMs, type Backoff } from "../../common/retry.js";
import type { SendOptions, SocketGD, SocketGDError } from "../../index.js";
import { textOf } from "../shared/errors.js";
import { ConnectorError } from "./errors.js";
import type { Fields, Logger, Progress } from "./types.js";
import { eventOf, type Calls, type Reply, type Request } from "./wire.js";

const BACKOFF: Backoff = { minRetryDelayMs: 100, maxRetryDelayMs: 10_000 };
/** The same call would meet these failures again. */
const FINAL = ["ABORTED", "CLOSED", "SUPERSEDED", "INVALID_ARGUMENT", "UNENCODABLE", "MESSAGE_TOO_LARGE", "EXPIRED"];
const FINAL_ANSWERS = ["INVALID_ARGUMENT", "TASK_OVER", "ATTACHMENT_TOO_LARGE", "MESSAGE_TOO_LARGE", "UNENCODABLE"];

export class BackendClient {
  /** This flag is set once the controller has stopped. */
  closed = false;

  constructor(
    private readonly channel: Pick<SocketGD, "emitWithAck" | "enqueue" | "stats">,
    private readonly log: Logger,
  ) {}

  /** Progress is only worth sending now, so none piles up while the link is down. */
  sendProgress(progress: Progress, headers: SendOptions["headers"]): void {
    if (!this.channel.stats().connected) return;
    this.channel.enqueue(eventOf("progress"), progress, { headers }).catch(() => {});
  }

  async call<Name extends keyof Calls>(
    name: Name,
    request: Request<Name>,
    options: SendOptions = {},
  ): Promise<Reply<Name>> {
    // Logs and dead letters have no use for configuration, records or files.
    const secret = name !== "result";
    for (let failures = 1; ; failures++) {
      try {
        return await this.channel.emitWithAck(eventOf(name), request, { ...options, secret });
      } catch (error) {
        const { code, cause } = error as SocketGDError & { cause?: Fields };
        if (code === "REJECTED" && FINAL_ANSWERS.includes(cause?.code)) {
          throw new ConnectorError(cause?.code, textOf(cause));
        }
        if (this.closed || FINAL.includes(code)) throw error;
        this.log.warn({ code }, `The backend did not take "${name}", which will be sent again: ${textOf(error)}`);
        await sleep(backoffMs(failures, BACKOFF), undefined, { signal: options.signal, ref: false });
      }
    }
  }
}
