import type { Pool } from "pg";
import type { SocketGDError } from "../../protocol/errors.js";
import type { MailForMany, Store } from "../../transport/persistence/store.js";
import type { MessageInfo } from "../../transport/types.js";
import { Problems } from "../problems.js";
import { Batcher, type Answer, type Request } from "./batcher.js";
import { StoreCalls } from "./calls.js";
import { closed, unavailable } from "./failures.js";
import { Hints } from "./hints.js";
import { Jobs } from "./jobs.js";
import { settingsFrom, type PostgresStoreOptions } from "./options.js";
import { Pools } from "./pools.js";
import { Posting } from "./posting.js";
import { requireSchema, schemaSql } from "./schema.js";
import { transactional, type TransactionalHandler, type TransactionalOptions } from "./transactional.js";
import { unsafeSettings } from "./warnings.js";

const SWEEP_INTERVAL_MS = 5000;
/** Acks must not wait behind all the members of a large room. */
const COLLECTED_AT_ONCE = 64;

/** Keeps state in PostgreSQL, and lets handlers and sends share the application's transactions. See docs/postgres.md. */
export class PostgresStore extends StoreCalls implements Store {
  private readonly problems = new Problems();
  private readonly pools: Pools;
  private readonly batcher: Batcher;
  private readonly hints: Hints;
  private readonly posting: Posting;
  private readonly jobs: Jobs;
  private sweepAt = 0;
  private isClosed = false;

  /** The SQL that creates the schema, for a team that runs its own migrations. */
  static schemaSql(schema?: string): string {
    return schemaSql(requireSchema(schema));
  }

  constructor(poolOrUrl: Pool | string, options: PostgresStoreOptions = {}) {
    super();
    const settings = settingsFrom(options);
    const { problems } = this;
    const sweep = (): void => this.sweepIfDue();
    const ready = (): Promise<unknown> | undefined =>
      batcher.hasWorked ? undefined : this.run({ operation: "nothing" });

    const pools = (this.pools = new Pools(poolOrUrl, settings));
    const batcher = new Batcher(pools, settings, {
      hinted: (names) => this.hints.wake(names),
      wrote: sweep,
      backlog: () => this.jobs.backlog,
    });
    this.batcher = batcher;
    this.hints = new Hints(pools, batcher, settings.pollMs, {
      problems,
      collect: (names) => this.collect(names),
      polled: sweep,
    });
    this.posting = new Posting(settings, {
      ready,
      collect: (names) => void this.inBackground(this.collect(names)),
      wasRolledBack: async (xid) => {
        const answers = await this.inBackground(this.run({ operation: "fate", args: () => ({ xid }) }));
        return answers?.[0].facts === "aborted";
      },
    });
    this.jobs = new Jobs(pools, this.posting, settings, {
      problems,
      ready,
      failed: () => void (batcher.hasWorked = false),
      wrote: sweep,
    });
  }

  /**
   * Makes a handler for `handle` whose writes, message key and reply commit together. A repeat of the message commits
   * nothing and gets the first reply. The handler's code can still run more than once.
   */
  transactional<Data, Reply>(
    handler: TransactionalHandler<Data, Reply>,
    options: TransactionalOptions = {},
  ): (data: Data, info: MessageInfo) => Promise<Reply> {
    return transactional(this.jobs, handler, options);
  }

  appendIn(transaction: unknown, mail: Promise<MailForMany>): Promise<string[]> {
    return this.isClosed ? Promise.reject(closed()) : this.posting.post(transaction, mail);
  }

  watch(name: string, listener: () => void): () => void {
    return this.isClosed ? () => undefined : this.hints.watch(name, listener);
  }

  async warnings(): Promise<SocketGDError[]> {
    try {
      return await (await this.pools.ownSession()).use(unsafeSettings);
    } catch (thrown) {
      return this.isClosed ? [] : [unavailable(thrown, "Cannot read PostgreSQL's durability settings")];
    }
  }

  onProblem(listener: (error: SocketGDError) => void): () => void {
    return this.problems.listen(listener);
  }

  /** Closes the store's own connections. A pool that was passed in stays open. */
  async close(): Promise<void> {
    this.isClosed = true;
    this.hints.stop();
    this.pools.refuseHandlers();
    await this.batcher.idle();
    await this.pools.close();
  }

  protected run(request: Request): Promise<Answer[]> {
    return this.isClosed ? Promise.reject(closed()) : this.batcher.run(request);
  }

  /** Moves what transactions have committed for these names into their mailboxes. */
  private async collect(names: readonly string[]): Promise<void> {
    const collect = (subject: string): Promise<unknown> =>
      this.run({ operation: "collect", subject, locks: true, hints: true });
    for (let from = 0; from < names.length; from += COLLECTED_AT_ONCE) {
      await Promise.all(names.slice(from, from + COLLECTED_AT_ONCE).map(collect));
    }
  }

  /** Only a store that writes or watches sweeps, so a reader needs no right to delete. */
  private sweepIfDue(): void {
    if (performance.now() < this.sweepAt) return;
    this.sweepAt = Infinity;
    void this.inBackground(this.run({ operation: "sweep" })).then((answers) => {
      const hasMore = answers?.[0]?.facts === true;
      this.sweepAt = hasMore ? 0 : performance.now() + SWEEP_INTERVAL_MS;
      if (hasMore) this.sweepIfDue();
    });
  }

  /** For work that no caller waits for, and that a later poll or sweep makes up for. */
  private async inBackground<Result>(work: Promise<Result>): Promise<Result | undefined> {
    try {
      const result = await work;
      this.problems.end("connection");
      return result;
    } catch (thrown) {
      if (!this.isClosed) this.problems.begin("connection", unavailable(thrown));
      return undefined;
    }
  }
}
