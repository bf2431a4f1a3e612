// Runs a handler in a transaction that also stores its message's key and reply. The key is written after the work,
// which costs the least. A repeat may therefore run the handler, but then finds the key and rolls back.
import { setTimeout as sleep } from "node:timers/promises";
import type { PoolClient } from "pg";
import { backoffMs } from "../../common/retry.js";
import { encodeBody, REJECTED, REPLIED, type BodyLimits, type Outcome } from "../../protocol/codec.js";
import { invalidArgument, SocketGDError } from "../../protocol/errors.js";
import { DEFAULT_LIMITS, LIMIT_CEILINGS } from "../../protocol/limits.js";
import { requireFunction } from "../../transport/emitter.js";
import { rejectionOf } from "../../transport/failures.js";
import { requireLimit, requireOptions } from "../../transport/options.js";
import { IS_HEARD } from "../../transport/receiving/heard.js";
import type { MessageInfo } from "../../transport/types.js";
import type { Problems } from "../problems.js";
import { closed, isConflict, sqlStateOf, unavailable } from "./failures.js";
import { Keys, runOf, type Run } from "./keys.js";
import { lend } from "./lent-client.js";
import type { Settings } from "./options.js";
import type { Pools } from "./pools.js";
import type { Posting } from "./posting.js";
import type { Session } from "./session.js";
import { Slots } from "./slots.js";

const DEFAULT_ATTEMPTS = 30;
const CONFLICT_BACKOFF = { minRetryDelayMs: 4, maxRetryDelayMs: 1000 };
const IN_FAILED_TRANSACTION = "25P02";

export interface TransactionInfo extends MessageInfo {
  /** A `pg` client inside BEGIN. Do not commit, roll back or release it. It refuses queries after the handler. */
  readonly transaction: PoolClient;
}

export type TransactionalHandler<Data, Reply> = (data: Data, info: TransactionInfo) => Reply | PromiseLike<Reply>;

export interface TransactionalOptions {
  /** Whose key it is. The default is the peer's name. Return the user if one user's tabs adopt each other's messages. */
  readonly scope?: (info: MessageInfo) => string | PromiseLike<string>;
  /** How often the handler may run, through lost connections, deadlocks and serialization failures. Default: 30. */
  readonly attempts?: number;
  /** A larger reply rolls back. Set it if the receiver has its own `maxMessageBytes`. Default: 16 MiB. */
  readonly maxReplyBytes?: number;
}

export interface TransactionsHost {
  readonly problems: Problems;
  readonly closing: AbortSignal;
  /** Undefined once the schema is known to be there. */
  ready(): Promise<unknown> | undefined;
  /** The schema may be gone. */
  failed(): void;
  wrote(): void;
}

/** One message, across its attempts. */
interface Job {
  readonly run: Run;
  readonly call: (transaction: PoolClient) => unknown;
  readonly isHeard: () => boolean;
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

export class Transactions {
  private readonly slots: Slots;
  private readonly keys: Keys;

  constructor(
    private readonly pools: Pools,
    private readonly posting: Pick<Posting, "settled">,
    settings: Settings,
    private readonly host: TransactionsHost,
  ) {
    this.slots = new Slots(pools.maxHandlers);
    this.keys = new Keys(settings);
  }

  wrap<Data, Reply>(
    handler: TransactionalHandler<Data, Reply>,
    options: TransactionalOptions,
  ): (data: Data, info: MessageInfo) => Promise<Reply> {
    requireFunction(handler, "handler");
    requireOptions(options, ["scope", "attempts", "maxReplyBytes"]);
    const { scope, maxReplyBytes = DEFAULT_LIMITS.maxMessageBytes } = options;
    if (scope !== undefined) requireFunction(scope, "scope option");
    const attemptsLeft = requireLimit("attempts", options.attempts ?? DEFAULT_ATTEMPTS);
    const maxMessageBytes = requireLimit("maxReplyBytes", maxReplyBytes, LIMIT_CEILINGS.maxMessageBytes);
    const limits = { maxMessageBytes, maxNestingLevels: DEFAULT_LIMITS.maxNestingLevels };

    const wrapped = async (data: Data, given: MessageInfo & { [IS_HEARD]?: () => boolean }): Promise<Reply> => {
      const beganAt = performance.now();
      if (typeof given?.key !== "string") {
        throw invalidArgument("Pass a transactional handler to handle(), or call it with the data and the info.");
      }
      const { [IS_HEARD]: isHeard = () => true, ...info } = given;
      const owner = scope ? await scope(info) : info.name;
      if (typeof owner !== "string" || owner === "") throw invalidArgument("Return a non-empty string from scope.");
      // A peer's name must not pass for a user that some `scope` returns.
      const holder = `${scope ? "scope" : "name"}:${owner}`;
      const call = (transaction: PoolClient): unknown => handler(data, { ...info, transaction });
      const run = runOf(holder, info.key, beganAt);
      const ending = await this.finish(holder, {
        run,
        call,
        isHeard,
        limits,
        attemptsLeft,
        mayBeRepeat: info.redelivered,
      });
      if ("error" in ending) throw ending.error;
      return ending.reply as Reply;
    };
    return Object.assign(wrapped, { [IS_HEARD]: true });
  }

  /** While PostgreSQL is away, nobody can tell whether the message was committed, so it is neither acked nor rejected. */
  private async finish(holder: string, job: Job): Promise<Ending> {
    const { host, pools } = this;
    const attempt = async (): Promise<Ending> => {
      if (!job.isHeard()) return unheard();
      await host.ready();
      return (await pools.handlerSession()).use((session) => this.attempt(session, job));
    };
    for (let failures = 1; ; failures++) {
      try {
        const ending = await this.slots.run(holder, attempt);
        host.problems.end("transactions");
        return ending;
      } catch (thrown) {
        if (pools.isClosedForHandlers) throw closed();
        const isRoutine = isConflict(thrown);
        if (!isRoutine) {
          host.failed();
          host.problems.begin("transactions", unavailable(thrown, "A transactional handler waits to be tried again"));
        }
        const delayMs = backoffMs(failures, isRoutine ? CONFLICT_BACKOFF : undefined);
        // Closing cuts the wait short, and the next attempt then ends the job.
        await sleep(delayMs, undefined, { signal: host.closing }).catch(() => undefined);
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
    if (!job.isHeard()) return unheard();
    // The handler may have failed only because an earlier run had done the work.
    const rejection = encodeBody([REJECTED, rejectionOf(job.error)], DEFAULT_LIMITS);
    const earlier = await keys.settle(session, job.run, rejection, true);
    this.host.wrote();
    return earlier?.[0] === REPLIED ? endingOf(earlier) : { error: job.error };
  }

  /** Undefined if it rolled back for a reason that will not pass. */
  private async transact(session: Session, job: Job): Promise<Ending | undefined> {
    await session.query("begin");
    job.attemptsLeft--;
    job.mayBeRepeat = true;
    let isStoring = false;
    try {
      const reply = await this.callHandler(session, job);
      const outcome = encodeBody([REPLIED, reply], job.limits);
      isStoring = true;
      const first = await this.keys.settle(session, job.run, outcome, false);
      isStoring = false;
      await session.query(first ? "rollback" : "commit");
      this.host.wrote();
      return first ? endingOf(first) : { reply };
    } catch (error) {
      job.error = error;
      // This fails if the connection is lost. The error is then the better one to report.
      await session.query("rollback").catch(() => Promise.reject(sqlStateOf(error) ? (error as Error) : lost()));
      const mayPass = isConflict(error) || (isStoring && sqlStateOf(error) !== IN_FAILED_TRANSACTION);
      if (mayPass && job.attemptsLeft > 0) throw error;
      return undefined;
    }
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
    throw invalidArgument("The handler ended its transaction itself, so its work may be repeated. Use a SAVEPOINT.");
  }
}

/** A handler's own error may quote its payload, so it stays out of the `error` event. */
const lost = (): Error => new Error("the connection was lost");
