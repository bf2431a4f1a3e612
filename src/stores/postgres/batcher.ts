// Sends the calls of one event-loop turn as one statement, and so one transaction. One batch is under way at a time,
// so calls take effect in their order, and those that come meanwhile share the next wait for the disk.
import { randomUUID } from "node:crypto";
import { isWellFormed } from "../../protocol/carriable.js";
import { invalidArgument } from "../../protocol/errors.js";
import { Fifo } from "../../protocol/fifo.js";
import { Blob } from "./blob.js";
import { busy, isBadValue, lacksSchema, sqlStateOf, unavailable } from "./failures.js";
import { WRONG_FORMAT, WRONG_ISOLATION, wrongFormat } from "./failures.js";
import type { Settings } from "./options.js";
import type { Pools } from "./pools.js";
import { createSchema, FORMAT_VERSION, quoted } from "./schema.js";
import type { Rows, Session } from "./session.js";

/** Each call may hold a lock, and PostgreSQL's table of locks is small. */
const MAX_BATCH_CALLS = 128;
const MAX_BATCH_BYTES = 1024 * 1024;
const LINGER_MS = 25;
/** With fewer, the handlers could run out of work while their senders wait for acks. */
const MIN_BACKLOG_TO_LINGER = 200;

export interface Request {
  /** One of the cases in sql/batch.sql. */
  readonly operation: string;
  /** The name or the table. */
  readonly subject?: string;
  readonly locks?: boolean;
  /** Whether to wake the subject's watchers. */
  readonly hints?: boolean;
  readonly args?: (blob: Blob) => object;
}

export interface Answer {
  readonly facts: unknown;
  readonly key: string;
  readonly bytes: Buffer | null;
}

interface Call {
  readonly request: Request;
  readonly args: object | undefined;
  readonly blob: Blob;
  readonly resolve: (answers: Answer[]) => void;
  readonly reject: (error: Error) => void;
}

export interface BatcherHost {
  hinted(names: readonly string[]): void;
  wrote(): void;
  /** How many transactional handlers wait for a connection. */
  backlog(): number;
}

const newSender = (schema: string): string => `${Buffer.from(schema).toString("hex")} ${randomUUID()}`;

export class Batcher {
  /** Marks the hints that this store has passed on itself. The schema is in it, as all schemas share one channel. */
  sender: string;
  /** A batch has succeeded, so the schema is there. */
  hasWorked = false;
  private readonly statement: string;
  private readonly waiting = new Fifo<Call>();
  private draining: Promise<void> | undefined;
  /** The database's default isolation level is a stricter one. */
  private needsBegin = false;
  /** A waiting call is not a peer's commit, so a handler may be waiting for it with a connection in its hands. */
  private isUrgent = false;
  private stopLingering: (() => void) | undefined;

  constructor(
    private readonly pools: Pick<Pools, "ownSession">,
    private readonly settings: Settings,
    private readonly host: BatcherHost,
  ) {
    this.sender = newSender(settings.schema);
    this.statement = `select * from ${quoted(settings.schema)}.gd_batch($1, $2, $3, $4, $5)`;
  }

  run(request: Request): Promise<Answer[]> {
    return new Promise((resolve, reject) => {
      if (!isWellFormed(request.subject ?? "")) {
        throw invalidArgument("A name in the store must be well-formed text; this one holds half of a surrogate pair.");
      }
      const blob = new Blob();
      this.waiting.push({ request, args: request.args?.(blob), blob, resolve, reject });
      this.isUrgent ||= request.operation !== "commit" || this.waiting.length >= MAX_BATCH_CALLS;
      if (this.isUrgent) this.stopLingering?.();
      this.draining ??= this.drain();
    });
  }

  async idle(): Promise<void> {
    await this.draining;
  }

  private async drain(): Promise<void> {
    const { waiting } = this;
    do {
      if (!this.isUrgent && this.host.backlog() >= MIN_BACKLOG_TO_LINGER) await this.linger();
      await new Promise(setImmediate);
      const calls: Call[] = [];
      for (let bytes = 0; waiting.length > 0 && calls.length < MAX_BATCH_CALLS && bytes < MAX_BATCH_BYTES;) {
        calls.push(waiting.shift() as Call);
        bytes += calls[calls.length - 1].blob.size;
      }
      this.isUrgent = waiting.length > 0;
      await this.send(calls);
    } while (waiting.length > 0);
    this.draining = undefined;
  }

  /** A batch costs as much as several handlers' transactions, so while those queue, more acks share each one. */
  private async linger(): Promise<void> {
    let timer: NodeJS.Timeout | undefined;
    await new Promise<void>((resolve) => (timer = setTimeout((this.stopLingering = resolve), LINGER_MS)));
    clearTimeout(timer);
    this.stopLingering = undefined;
  }

  private async send(calls: readonly Call[]): Promise<void> {
    const hinted = [...new Set(calls.flatMap(({ request }) => (request.hints ? (request.subject ?? "") : [])))];
    let rows: Rows;
    try {
      const values = this.valuesOf(calls, hinted);
      rows = await (await this.pools.ownSession()).use((session) => this.query(session, values));
    } catch (thrown) {
      // The batch may have committed, or may yet. A poll will take its hints for another store's.
      this.sender = newSender(this.settings.schema);
      return this.failed(calls, thrown);
    }
    this.hasWorked = true;
    this.host.hinted(hinted);
    if (calls.some(({ request }) => request.locks || request.hints)) this.host.wrote();
    const answers = calls.map((): Answer[] => []);
    for (const [nth, facts, key, bytes] of rows) {
      const answer = { facts: facts && (JSON.parse(facts as string) as unknown), key: key?.toString() ?? "" };
      answers[Number(nth)].push({ ...answer, bytes: bytes as Buffer | null });
    }
    calls.forEach((call, nth) =>
      answers[nth][0]?.facts === "busy" ? call.reject(busy()) : call.resolve(answers[nth]),
    );
  }

  private valuesOf(calls: readonly Call[], hinted: readonly string[]): unknown[] {
    const all = new Blob();
    const described = calls.map(({ request: { operation, subject = "", locks }, args, blob }) => {
      return { operation, subject: Buffer.from(subject).toString("hex"), locks, args, part: all.addAll(blob) };
    });
    const hints = hinted.length > 0 ? Buffer.from(JSON.stringify(hinted)) : null;
    return [FORMAT_VERSION, JSON.stringify(described), all.join(), this.sender, hints];
  }

  private async query(session: Session, values: unknown[], mayCreate = this.settings.createSchema): Promise<Rows> {
    const { needsBegin, statement, settings } = this;
    try {
      if (!needsBegin) return await session.query(statement, values);
      // A process that stops between these statements must not keep its locks.
      await session.query(
        "begin isolation level read committed; set local idle_in_transaction_session_timeout = '10s'",
      );
      const rows = await session.query(statement, values);
      await session.query("commit");
      return rows;
    } catch (thrown) {
      const state = sqlStateOf(thrown);
      if (state === WRONG_FORMAT) throw wrongFormat(settings.schema, (thrown as Error).message, FORMAT_VERSION);
      if (state === WRONG_ISOLATION && !needsBegin) {
        this.needsBegin = true;
        return this.query(session, values, mayCreate);
      }
      if (!mayCreate || !lacksSchema(thrown)) throw thrown;
      if (needsBegin) await session.query("rollback");
      await createSchema(session, settings.schema);
      return this.query(session, values, false);
    }
  }

  private async failed(calls: readonly Call[], thrown: unknown): Promise<void> {
    const isOneCallsFault = isBadValue(thrown);
    if (isOneCallsFault && calls.length > 1) {
      for (const call of calls) await this.send([call]);
      return;
    }
    // Those that wait would fail in the same way, one timeout after another.
    const error = unavailable(thrown);
    for (const call of isOneCallsFault ? calls : calls.concat(this.waiting.takeAll())) call.reject(error);
  }
}
