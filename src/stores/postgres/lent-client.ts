import type { PoolClient } from "pg";
import { invalidArgument } from "../../protocol/errors.js";

/** An ORM's own transaction would commit the work without its key. */
const BEGINS_OR_ENDS =
  /^\s*(begin|start\s+transaction|commit|end|abort|rollback(?!(\s+(work|transaction))?\s+to\b))\b/i;

export const OWN_TRANSACTION = "A transactional handler must not begin, commit or roll back. Use a SAVEPOINT.";

/**
 * The client as a handler gets it. The connection goes on to serve other peers, so a query that comes after the
 * handler's end must not reach it.
 */
export function lend(client: PoolClient): { client: PoolClient; end(): void } {
  let hasEnded = false;
  const send = client.query.bind(client) as (...args: unknown[]) => unknown;
  const lent = Object.create(client) as Record<"query" | "release", unknown>;
  lent.query = (...args: unknown[]): unknown => {
    const text = (args[0] as { text?: unknown } | undefined)?.text ?? args[0];
    if (!hasEnded && !(typeof text === "string" && BEGINS_OR_ENDS.test(text))) return send(...args);
    const error = invalidArgument(
      hasEnded ? "This transaction is over. Await each query before the handler returns." : OWN_TRANSACTION,
    );
    const callback = args.at(-1);
    return typeof callback === "function" ? queueMicrotask(() => void callback(error)) : Promise.reject(error);
  };
  lent.release = refuseRelease;
  return { client: lent as PoolClient, end: () => void (hasEnded = true) };
}

function refuseRelease(): never {
  throw invalidArgument("Do not release a handler's transaction. The store does, after the commit.");
}
