// Takes a transactional handler's message to a commit or a rejection. The key is written after the work, which costs
// the least. A repeat may therefore run the handler, but then finds the key and rolls back.
import { setTimeout as sleep } from "node:timers/promises";
import type { PoolClient } from "pg";
import { backoffMs } from "../../common/retry.js";
import { encodeBody, REJECTED, REPLIED, type BodyLimits, type Outcome } from "../../protocol/codec.js";
import { invalidArgument, SocketGDError } from "../../protocol/errors.js";
import { DEFAULT_LIMITS } from "../../protocol/limits.js";
import { rejectionOf } from "../../transport/failures.js";
import type { Delivery } from "../../transport/receiving/delivery.js";
import type { Problems } from "../problems.js";
import { closed, isBug, isConflict, NOT_FIRST, sqlStateOf, StarvedError, unavailable } from "./failures.js";
import { Keys, type Run } from "./keys.js";
import type { LastStatement } from "./last-statement.js";
import { lend, OWN_TRANSACTION } from "./lent-client.js";
import type { Settings } from "./options.js";
import type { Pools } from "./pools.js";
import type { Posting } from "./posting.js";
import type { Session } from "./session.js";
import { Slots } from "./slots.js";

const CONFLICT_BACKOFF = { minRetryDelayMs: 4, maxRetryDelayMs: 1000 };

export interface JobsHost {
  readonly problems: Problems;
  /** Undefined once the schema is known to be there. */
  ready(): Promise<unknown> | undefined;
  /** The schema may be gone. */
  failed(): void;
  wrote(): void;
}

/** One message, across its attempts. */
export interface Job {
  readonly holder: string;
  readonly run: Run;
  readonly call: (transaction: PoolClient) => unknown;
  /** There is none if the application calls the handler itself. */
  readonly delivery: Delivery | undefined;
  readonly limits: BodyLimits;
  attemptsLeft: number;
  mayBeRepeat: boolean;
  /** Why the last attempt rolled back. */
  error?: unknown;
}

type Ending = { readonly reply: unknown } | { readonly error: unknown };

function endingOf(first: Outcome): Ending {
  if (first[0] !== REJECTED) return { reply: first[1] };
  return { error: Object.assign(new Error(first[1].message), first[1].code !== undefined && { code: first[1].code }) };
}

const unheard = (): Ending => ({ error: new SocketGDError("CLOSED", "This delivery is no longer waited for.") });

export class Jobs {
  private readonly slots: Slots;
  private readonly keys: Keys;
  /** By SQLSTATE. */
  private readonly reportedBugs = new Set<string>();

  constructor(
    private readonly pools: Pools,
    private readonly posting: Pick<Posting, "settled">,
    settings: Settings,
    private readonly host: JobsHost,
  ) {
    this.slots = new Slots(pools.maxHandlers);
    this.keys = new Keys(settings);
  }

  get backlog(): number {
    return this.slots.backlog;
  }

  /** While PostgreSQL is away, nobody can tell whether the message was committed, so it is neither acked nor rejected. */
  async finish(job: Job): Promise<Ending> {
    const { host, pools } = this;
    const attempt = async (): Promise<Ending> => {
      if (job.delivery?.isHeard() === false) return unheard();
      await host.ready();
      return (await pools.handlerSession()).use((session) => this.attempt(session, job));
    };
    for (let failures = 1; ; failures++) {
      try {
        const ending = await this.slots.run(job.holder, attempt);
        if (!pools.isClosedForHandlers) host.problems.end("transactions");
        return ending;
      } catch (thrown) {
        // With a delivery, the message waits until its hub has closed too, and goes to the next node.
        if (pools.isClosedForHandlers && !job.delivery) throw closed();
        const isRoutine = isConflict(thrown);
        if (!isRoutine) {
          host.failed();
          host.problems.begin("transactions", unavailable(thrown, "A transactional handler waits to be tried again"));
        }
        const delayMs = backoffMs(failures, isRoutine ? CONFLICT_BACKOFF : undefined);
        await sleep(delayMs, undefined, { ref: !(job.delivery && pools.isClosedForHandlers) });
      }
    }
  }

  /** Throws if it has to be tried again. */
  private async attempt(session: Session, job: Job): Promise<Ending> {
    const { keys } = this;
    const first = job.mayBeRepeat && (await keys.firstOutcome(session, job.run));
    if (first) return endingOf(first);
    const ending = job.attemptsLeft > 0 && (await this.transact(session, job));
    if (ending) return ending;
    if (job.delivery?.isHeard() === false) return unheard();
    if (isBug(job.error)) this.reportBug(job.error);
    // The handler may have failed only because an earlier run had done the work.
    const rejection = encodeBody([REJECTED, rejectionOf(job.error)], DEFAULT_LIMITS);
    const earlier = await keys.reject(session, job.run, rejection);
    this.host.wrote();
    return earlier?.[0] === REPLIED ? endingOf(earlier) : { error: job.error };
  }

  /** Undefined if it rolled back for a reason that will not pass. */
  private async transact(session: Session, job: Job): Promise<Ending | undefined> {
    await session.command("begin");
    job.attemptsLeft--;
    job.mayBeRepeat = true;
    let storing: LastStatement | undefined;
    try {
      const reply = await this.callHandler(session, job);
      storing = this.keys.storing(job.run, encodeBody([REPLIED, reply], job.limits));
      await session.commitAfter(storing);
      this.host.wrote();
      return { reply };
    } catch (error) {
      job.error = error;
      if (error instanceof StarvedError) this.slots.shrink();
      // A handler's own error may quote its payload, so it stays out of the `error` event.
      await session.query("rollback").catch(() => Promise.reject(new Error("the connection was lost")));
      const isStoring = storing?.hasRun === false;
      const first = isStoring && sqlStateOf(error) === NOT_FIRST && (await this.keys.anyOutcome(session, job.run));
      if (first) return endingOf(first);
      const mayPass = isConflict(error) || error instanceof StarvedError || (isStoring && !isBug(error));
      if (mayPass && job.attemptsLeft > 0) throw error;
      return undefined;
    }
  }

  /** pg's errors have a code, so the transport takes them for rejections on purpose. Their text may quote a payload. */
  private reportBug(error: unknown): void {
    const state = sqlStateOf(error);
    if (this.reportedBugs.has(state)) return;
    this.reportedBugs.add(state);
    const text = `A transactional handler failed with SQLSTATE ${state}. PostgreSQL's log has the statement.`;
    this.host.problems.announce(new SocketGDError("HANDLER_FAILED", text));
  }

  private async callHandler({ client }: Session, job: Job): Promise<unknown> {
    const loan = lend(client);
    let reply: unknown;
    try {
      reply = await job.call(loan.client);
    } finally {
      const posts = this.posting.settled(loan.client);
      if (posts) await posts;
      loan.end();
    }
    if (client.getTransactionStatus() !== "I") return reply;
    const error = invalidArgument(`${OWN_TRANSACTION} This one did, so its work may be stored without its key.`);
    this.host.problems.announce(error);
    throw error;
  }
}
