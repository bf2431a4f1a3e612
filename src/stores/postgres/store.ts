import { setMaxListeners } from "node:events";
import type { Pool } from "pg";
import type { SocketGDError } from "../../protocol/errors.js";
import type { MailForMany, Store } from "../../transport/persistence/store.js";
import type { MessageInfo } from "../../transport/types.js";
import { Problems } from "../problems.js";
import { Batcher, type Answer, type Request } from "./batcher.js";
import { StoreCalls } from "./calls.js";
import { closed, unavailable } from "./failures.js";
import { Hints } from "./hints.js";
import { settingsFrom, type PostgresStoreOptions } from "./options.js";
import { Pools } from "./pools.js";
import { Posting } from "./posting.js";
import { requireSchema, schemaSql } from "./schema.js";
import { Transactions, type TransactionalHandler, type TransactionalOptions } from "./transactional.js";
import { unsafeSettings } from "./warnings.js";

const SWEEP_INTERVAL_MS = 5000;

/** Keeps state in PostgreSQL, and lets handlers and sends share the application's transactions. See docs/postgres.md. */
export class PostgresStore extends StoreCalls implements Store {
  private readonly problems = new Problems();
  private readonly closing = new AbortController();
  private readonly pools: Pools;
  private readonly batcher: Batcher;
  private readonly hints: Hints;
  private readonly posting: Posting;
  private readonly transactions: Transactions;
  private sweepAt = 0;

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
    setMaxListeners(0, this.closing.signal);

    const pools = (this.pools = new Pools(poolOrUrl, settings.timeoutMs));
    const batcher = new Batcher(pools, settings, { hinted: (names) => this.hints.wake(names), wrote: sweep });
    this.batcher = batcher;
    this.hints = new Hints(pools, batcher, settings.pollMs, {
      problems,
      collect: (names) => this.collect(names),
      polled: sweep,
    });
    this.posting = new Posting(settings.schema, {
      ready,
      collect: (names) => void this.inBackground(this.collect(names)),
      wasRolledBack: async (xid) => {
        const answers = await this.inBackground(this.run({ operation: "fate", args: () => ({ xid }) }));
        return answers?.[0].facts === "aborted";
      },
    });
    this.transactions = new Transactions(pools, this.posting, settings, {
      problems,
      closing: this.closing.signal,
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
    return this.transactions.wrap(handler, options);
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
    this.closing.abort();
    this.hints.stop();
    this.pools.refuseHandlers();
    await this.batcher.idle();
    await this.pools.close();
  }

  protected run(request: Request): Promise<Answer[]> {
    return this.isClosed ? Promise.reject(closed()) : this.batcher.run(request);
  }

  private get isClosed(): boolean {
    return this.closing.signal.aborted;
  }

  /** Moves what transactions have committed for these names into their mailboxes. */
  private async collect(names: readonly string[]): Promise<void> {
    await Promise.all(names.map((subject) => this.run({ operation: "collect", subject, locks: true, hints: true })));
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
