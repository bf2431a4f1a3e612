import type { ClientBase, CustomTypesConfig, Pool, PoolClient } from "pg";
import { commitAfter, type LastStatement } from "./last-statement.js";

const BYTEA = 17;

export type Value = string | Buffer | null;
export type Rows = Value[][];

/** The application may have changed pg's own parsers. */
const TYPES = {
  getTypeParser: (type: number) => (type === BYTEA ? parseBytes : (text: string) => text),
} as CustomTypesConfig;

/** A server writes bytes in hex, unless `bytea_output` is "escape". */
function parseBytes(text: string): Buffer {
  if (text.startsWith("\\x")) return Buffer.from(text.slice(2), "hex");
  const unescape = (_: string, code: string): string => (code === "\\" ? code : String.fromCharCode(parseInt(code, 8)));
  return Buffer.from(text.replace(/\\(\\|\d{3})/g, unescape), "latin1");
}

/** Statements have no name, since PgBouncer may run the next one on another connection. */
export async function rowsOf(client: Pick<ClientBase, "query">, text: string, values?: unknown[]): Promise<Rows> {
  const config = { text, values, rowMode: "array" as const, types: TYPES, binary: false };
  return (await client.query<Value[]>(config)).rows;
}

/** A connection that is borrowed from a pool. */
export class Session {
  private isReleased = false;
  private readonly onError = (): void => this.release(true);

  private constructor(
    readonly client: PoolClient,
    private readonly timeoutMs: number,
  ) {
    // Without a listener, a connection that is lost between two queries ends the process.
    client.on("error", this.onError);
  }

  static async open(pool: Pool, timeoutMs: number): Promise<Session> {
    return new Session(await pool.connect(), timeoutMs);
  }

  /** After a failure the connection may be inside a transaction, or on a standby, so it is not used again. */
  async use<Result>(work: (session: Session) => Promise<Result>): Promise<Result> {
    try {
      const result = await work(this);
      this.release(false);
      return result;
    } finally {
      this.release(true);
    }
  }

  query(text: string, values?: unknown[]): Promise<Rows> {
    return this.inTime(rowsOf(this.client, text, values));
  }

  /** For a statement with no values and no rows. pg takes plain text faster than it takes options. */
  command(text: string): Promise<unknown> {
    return this.inTime(this.client.query(text));
  }

  commitAfter(last: LastStatement): Promise<void> {
    return this.inTime(commitAfter(this.client, last));
  }

  private inTime<Result>(answer: Promise<Result>): Promise<Result> {
    return new Promise((resolve, reject) => {
      let isAnswered = false;
      const giveUp = (): void => {
        if (isAnswered) return;
        reject(new Error(`no answer in ${this.timeoutMs} ms`));
        this.release(true);
      };
      // After a blocked event loop, timers run before the answer that is already waiting has been read.
      const timer = setTimeout(() => setImmediate(giveUp), this.timeoutMs);
      const answered = (): void => ((isAnswered = true), clearTimeout(timer));
      answer.then(
        (result) => (answered(), resolve(result)),
        (error: Error) => (answered(), reject(error)),
      );
    });
  }

  release(isSpoilt: boolean): void {
    if (this.isReleased) return;
    this.isReleased = true;
    // A spoilt connection keeps the listener, as it can fail once more while it closes.
    if (!isSpoilt) this.client.off("error", this.onError);
    this.client.release(isSpoilt);
  }
}
