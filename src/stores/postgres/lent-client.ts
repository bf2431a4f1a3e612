import type { PoolClient } from "pg";
import { invalidArgument } from "../../protocol/errors.js";

/**
 * The client as a handler gets it. The connection goes on to serve other peers, so a query that comes after the
 * handler's end must not reach it.
 */
export function lend(client: PoolClient): { client: PoolClient; end(): void } {
  let hasEnded = false;
  const send = client.query.bind(client) as (...args: unknown[]) => unknown;
  const lent = Object.create(client) as Record<"query" | "release", unknown>;
  lent.query = (...args: unknown[]): unknown => {
    if (!hasEnded) return send(...args);
    const error = invalidArgument("This transaction is over. Await each query before the handler returns.");
    const callback = args.at(-1);
    return typeof callback === "function" ? queueMicrotask(() => void callback(error)) : Promise.reject(error);
  };
  lent.release = refuseRelease;
  return { client: lent as PoolClient, end: () => void (hasEnded = true) };
}

function refuseRelease(): never {
  throw invalidArgument("Do not release a handler's transaction. The store does, after the commit.");
}
