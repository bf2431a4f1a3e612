import { invalidArgument, SocketGDError } from "../../protocol/errors.js";
import type {
  Append,
  Claim,
  ClaimRequest,
  Commit,
  CommitResult,
  Fence,
  Mail,
  NameStatus,
  Refusal,
  Row,
  RowRange,
  RowWrite,
  Store,
  TableLimits,
} from "../../transport/persistence/store.js";
import type { Argument } from "./arguments.js";
import { Batcher, type Operation } from "./batcher.js";
import { checkClient, openDuplicate, openUrl, type RedisClient } from "./clients.js";
import { Connection } from "./connection.js";
import { evictionWarnings } from "./eviction.js";
import { unavailable } from "./failures.js";
import { Health } from "./health.js";
import { Hints } from "./hints.js";
import { escapeRowKey, Keys } from "./keys.js";
import * as operations from "./operations.js";
import { Problems } from "../problems.js";
import { ReplicaWait } from "./replicas.js";
import { addFields, mailIn, RECORD_FIELD, recordsIn, scanFields, scanKeys } from "./scans.js";
import { isCluster, type Client } from "./topology.js";

export interface RedisStoreOptions {
  /** Starts every key, after the client's own `keyPrefix`. Default: "socketgd". */
  prefix?: string;
  /** How many replicas must have a write before it counts as stored. Default: 0. */
  waitForReplicas?: number;
  /** How long one round trip may take, including any wait for a connection. Default: 10,000. */
  timeoutMs?: number;
}

const MAX_TIMEOUT_MS = 2 ** 31 - 1;
const MAX_ROWS_PER_PAGE = 256;

/** Keeps state in Redis: standalone, behind Sentinel, or as a Cluster. See docs/redis.md. */
export class RedisStore implements Store {
  private readonly client: Client;
  private readonly keys: Keys;
  private readonly batcher: Batcher;
  private readonly hints: Hints;
  private readonly problems = new Problems();
  private readonly health: Health;
  private readonly timeoutMs: number;
  private connection?: Connection;
  private isClosed = false;

  constructor(clientOrUrl: RedisClient | string, options: RedisStoreOptions = {}) {
    const { prefix = "socketgd", waitForReplicas = 0, timeoutMs = 10_000 } = options;
    if (typeof prefix !== "string" || prefix === "") throw invalidArgument("prefix must be a non-empty string.");
    if (!Number.isSafeInteger(waitForReplicas) || waitForReplicas < 0) {
      throw invalidArgument("waitForReplicas must be a whole number, 0 or more.");
    }
    if (typeof timeoutMs !== "number" || !(timeoutMs >= 1 && timeoutMs <= MAX_TIMEOUT_MS)) {
      throw invalidArgument(`timeoutMs must be a number from 1 to ${MAX_TIMEOUT_MS}.`);
    }

    const owned = typeof clientOrUrl === "string";
    this.client = owned ? openUrl(clientOrUrl) : checkClient(clientOrUrl);
    this.timeoutMs = timeoutMs;
    this.keys = new Keys(`${this.client.options.keyPrefix ?? ""}${prefix}`);
    this.hints = new Hints(this.client, timeoutMs / 2, {
      problems: this.problems,
      canRead: () => this.connection?.isReady ?? true,
    });
    this.health = new Health(this.client, this.problems, {
      probe: () => this.onTable(operations.COUNT_ROWS, "probe", []),
      evictionWarnings: () => evictionWarnings(this.connect()),
    });
    const replicaWait = waitForReplicas > 0 ? new ReplicaWait(waitForReplicas, timeoutMs) : undefined;
    this.batcher = new Batcher(() => this.connect(), isCluster(this.client), replicaWait);
    if (owned || !replicaWait) this.connection = new Connection(this.client, owned, timeoutMs);
  }

  async claim(name: string, { claimId, owner, idleForMs }: ClaimRequest): Promise<Claim | undefined> {
    const claimed = await this.onName(operations.CLAIM, name, [claimId, owner, idleForMs ?? false]);
    if (!claimed) return undefined;
    const { token, sequence, fields } = claimed;
    if (fields) return { token, records: recordsIn(addFields(new Map(), fields)) };

    const records = recordsIn(await scanFields(this.connect(), this.keys.ofName(name), `${RECORD_FIELD}*`));
    // A takeover, an eviction or a failover between two pages would leave a part that looks like the whole.
    const held = await this.onName(operations.CENSUS, name, []);
    if (held.token === token && held.sequence === sequence && held.records === records.size) return { token, records };
    throw unavailable("the name changed while it was being read", "Claim it again.");
  }

  commit(name: string, { token, sequence, replace, backlog, records, takeMail }: Commit): Promise<CommitResult> {
    const sets: Argument[] = [];
    const deletes: string[] = [];
    for (const [key, value] of records) {
      if (value) sets.push(RECORD_FIELD + key, value);
      else deletes.push(RECORD_FIELD + key);
    }
    const { messages, bytes, oldestAt } = backlog;
    const values = [token, sequence, replace === true, messages, bytes, oldestAt, sets, deletes, takeMail];
    return this.onName(operations.COMMIT, name, values);
  }

  release(name: string, token: number, forget = false): Promise<boolean> {
    return this.onName(operations.RELEASE, name, [token, forget]);
  }

  append(name: string, { writer, sequence, maxMessages, maxBytes, mail }: Append): Promise<"appended" | "full"> {
    const flat: Argument[] = [];
    for (const { id, messages, bytes, size } of mail) flat.push(id, messages, bytes, size || bytes.length);
    return this.onName(operations.APPEND, name, [writer, sequence, maxMessages, maxBytes, flat]);
  }

  readMail(name: string, { token, sequence }: Fence, maxBytes: number): Promise<Mail[] | Refusal> {
    const operation = maxBytes > 0 ? operations.READ_MAIL : operations.CHECK_OWNERSHIP;
    return this.onName(operation, name, [token, sequence, maxBytes]);
  }

  withdraw(name: string, mailId: string): Promise<boolean> {
    return this.onName(operations.WITHDRAW, name, [mailId]);
  }

  watch(name: string, listener: () => void): () => void {
    return this.isClosed ? () => undefined : this.hints.watch(this.keys.ofName(name), listener);
  }

  notify(name: string): Promise<void> {
    return this.onName(operations.NOTIFY, name, []);
  }

  async describe(name: string): Promise<NameStatus | undefined> {
    const status = await this.onName(operations.DESCRIBE, name, []);
    return status && { name, ...status };
  }

  async list(cursor?: string): Promise<{ names: NameStatus[]; cursor?: string }> {
    const { keys, ...rest } = await scanKeys(this.connect(), this.keys.namePattern, cursor);
    const names = keys.flatMap((key) => this.keys.nameIn(key) ?? []);
    const statuses = await Promise.all(names.map((name) => this.describe(name).catch(skipUnreadable)));
    return { names: statuses.filter((status) => status !== undefined), ...rest };
  }

  async peek(name: string): Promise<{ records: Map<string, Uint8Array>; mail: Mail[] }> {
    if (!(await this.describe(name))) return { records: new Map(), mail: [] };
    const fields = await scanFields(this.connect(), this.keys.ofName(name), "[rml]:*");
    return { records: recordsIn(fields), mail: mailIn(fields) };
  }

  async peekMail(name: string, id: string): Promise<Mail | undefined> {
    const mail = await this.onName(operations.PEEK_MAIL, name, [id]);
    return mail && { id, ...mail };
  }

  async writeRows(table: string, writes: readonly RowWrite[], limits: TableLimits = {}): Promise<boolean> {
    const flat: Argument[] = [];
    for (const { key, value, ttlMs, expect } of writes) {
      flat.push(escapeRowKey(key), value ?? false, ttlMs ?? false, expect ?? expect === undefined);
    }
    const { maxRows = Infinity, maxBytes = Infinity } = limits;
    return this.onTable(operations.WRITE_ROWS, table, [maxRows, maxBytes, flat]);
  }

  async getRows(table: string, keys: readonly string[]): Promise<(Uint8Array | undefined)[]> {
    return this.onTable(operations.GET_ROWS, table, [keys.map(escapeRowKey)]);
  }

  async scanRows(table: string, { prefix = "", after, limit, maxBytes = Infinity }: RowRange): Promise<Row[]> {
    if (after !== undefined && Buffer.compare(Buffer.from(after), Buffer.from(prefix)) < 0) after = undefined;
    const rows: Row[] = [];
    // Only expired rows make a second page necessary for a small limit, and there may be many of them.
    for (let size = Math.min(Math.ceil(limit), MAX_ROWS_PER_PAGE); rows.length < limit;) {
      const from = after === undefined ? false : escapeRowKey(after);
      const page = await this.onTable(operations.SCAN_ROWS, table, [
        escapeRowKey(prefix),
        from,
        size,
        maxBytes < Infinity && maxBytes,
      ]);
      for (const { key, value } of page) {
        if (!value || rows.length >= limit) continue;
        rows.push({ key, value });
        if ((maxBytes -= value.length) <= 0) return rows;
      }
      if (page.length < size) break;
      after = page[size - 1].key;
      size = Math.min(size * 2, MAX_ROWS_PER_PAGE);
    }
    return rows;
  }

  async countRows(table: string): Promise<number> {
    return this.onTable(operations.COUNT_ROWS, table, []);
  }

  warnings(): Promise<SocketGDError[]> {
    return this.health.warnings();
  }

  onProblem(listener: (error: SocketGDError) => void): () => void {
    if (this.isClosed) return () => undefined;
    const stop = this.problems.listen(listener);
    this.health.start();
    return () => {
      stop();
      if (!this.problems.isHeard) this.health.stop();
    };
  }

  close(): Promise<void> {
    this.isClosed = true;
    this.client.off("end", this.dropDuplicate);
    this.health.stop();
    this.hints.close();
    this.connect().close();
    return Promise.resolve();
  }

  /** Not an async function, which would cost every commit two more promises. */
  private onName<T>(operation: Operation<T>, name: string, values: readonly Argument[]): Promise<T> {
    try {
      return this.batcher.run(operation, this.keys.ofName(name), values);
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  private onTable<T>(operation: Operation<T>, table: string, values: readonly Argument[]): Promise<T> {
    return this.batcher.run(operation, this.keys.ofTable(table), values);
  }

  /** WAIT holds up its connection, so it runs on a duplicate of the application's client, which ends with that one. */
  private connect(): Connection {
    if (this.connection) return this.connection;
    if (this.isClosed) return (this.connection = new Connection(this.client, false, this.timeoutMs));
    if (this.client.status === "end") return new Connection(this.client, false, this.timeoutMs);
    this.client.once("end", this.dropDuplicate);
    return (this.connection = new Connection(openDuplicate(this.client), true, this.timeoutMs));
  }

  private readonly dropDuplicate = (): void => {
    this.connection?.close();
    this.connection = undefined;
  };
}

/** One name that is damaged, or from a newer release, must not hide all the others. */
function skipUnreadable(error: unknown): undefined {
  if (error instanceof SocketGDError && error.code === "STORE_FORMAT") return undefined;
  throw error;
}
