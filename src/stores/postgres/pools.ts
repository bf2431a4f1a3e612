// The store has connections of its own, with the settings of the application's pool. Handlers use that pool, so
// neither they nor the application can take the connection on which their messages are acked.
import type { Pool, PoolConfig } from "pg";
import { invalidArgument } from "../../protocol/errors.js";
import { loadOptional } from "../optional.js";
import { closed } from "./failures.js";
import { requireUrl, type Settings } from "./options.js";
import { Session } from "./session.js";

/** One for the store's calls, one that listens, and for a moment one that reads the server's settings. */
const OWN_CONNECTIONS = 3;

type PoolClass = new (config: PoolConfig) => Pool;

export class Pools {
  private readonly timeoutMs: number;
  private readonly own: Pool;
  private readonly forHandlers: Pool;
  private readonly opened: Pool[] = [];
  private ended: Promise<unknown> | undefined;
  private refusesHandlers = false;

  constructor(poolOrUrl: Pool | string, { timeoutMs, directUrl }: Settings) {
    this.timeoutMs = timeoutMs;
    if (typeof poolOrUrl === "string") {
      const connectionString = requireUrl(poolOrUrl);
      const { Pool } = loadOptional<{ Pool: PoolClass }>("pg", "PostgresStore");
      this.forHandlers = this.open(Pool, { connectionString });
    } else if (typeof poolOrUrl?.totalCount === "number" && typeof poolOrUrl.options === "object") {
      this.forHandlers = poolOrUrl;
    } else throw invalidArgument("Pass a pg Pool or a postgres:// URL. A single Client will not do.");
    const { constructor, options } = this.forHandlers;
    // pg hides the password from a spread.
    const config = { ...options, ...(options.password && { password: options.password }) };
    if (directUrl) config.connectionString = directUrl;
    this.own = this.open(constructor as PoolClass, { ...config, min: 0, max: OWN_CONNECTIONS });
  }

  /** One connection is left over, so that a handler that also queries the pool cannot deadlock the others. */
  get maxHandlers(): number {
    return Math.max(1, this.forHandlers.options.max - 1);
  }

  get isClosedForHandlers(): boolean {
    return this.refusesHandlers || this.forHandlers.ending;
  }

  ownSession(): Promise<Session> {
    return this.ended ? Promise.reject(closed()) : Session.open(this.own, this.timeoutMs);
  }

  handlerSession(): Promise<Session> {
    return this.isClosedForHandlers ? Promise.reject(closed()) : Session.open(this.forHandlers, this.timeoutMs);
  }

  refuseHandlers(): void {
    this.refusesHandlers = true;
  }

  /** A handler that still runs keeps its connection until it ends, and is not waited for. */
  async close(): Promise<void> {
    this.ended ??= this.opened.map((pool) => pool.end()).at(-1);
    await this.ended;
  }

  private open(Pool: PoolClass, config: PoolConfig): Pool {
    const pool = new Pool({
      keepAlive: true,
      ...config,
      connectionTimeoutMillis: this.timeoutMs,
      allowExitOnIdle: true,
    });
    // The pool has dropped the idle connection that failed. If the trouble lasts, the next call reports it.
    pool.on("error", () => undefined);
    this.opened.push(pool);
    return pool;
  }
}
