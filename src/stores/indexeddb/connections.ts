// The page's connection to each database. All its store objects share one, so that their claims reach the database in
// the order they were made.
import { SocketGDError } from "../../protocol/errors.js";
import { withDeadline } from "../deadline.js";
import { isQuotaError, openDatabase } from "./database.js";
import { once } from "./once.js";

const connections = new Map<string, Promise<IDBDatabase>>();
const dropped = new WeakSet<IDBDatabase>();

/** These are called when stored data may have gone. An idle owner would not find out before its page ended. */
export const lossListeners = new Set<() => void>();

const suspectLoss = (): void => lossListeners.forEach((listener) => listener());

/** A connection that died in the background may have had no event to say so. */
const suspectLossIfShown = (): unknown => document.hidden || suspectLoss();

function drop(connection: IDBDatabase): void {
  // A late failure of this connection must not drop the one that replaced it.
  if (dropped.has(connection)) return;
  dropped.add(connection);
  connections.delete(connection.name);
  connection.close();
  suspectLoss();
}

async function connect(database: string): Promise<IDBDatabase> {
  const connection = await openDatabase(database);
  connection.onclose = connection.onversionchange = () => drop(connection);
  globalThis.addEventListener?.("visibilitychange", suspectLossIfShown);
  return connection;
}

/** A connection can die with no event, and then fails in many ways, so any failure but a full quota replaces it. */
export async function withConnection<Result>(
  database: string,
  use: (connection: IDBDatabase) => Promise<Result>,
): Promise<Result> {
  for (let isRepeat = false; ; isRepeat = true) {
    const connection = await once(connections, database, () => connect(database));
    try {
      return await withDeadline(use(connection));
    } catch (error) {
      if (isQuotaError(error)) throw error;
      drop(connection);
      // After a SocketGDError the work may have been applied, which the failure of a repeat would deny.
      if (isRepeat || error instanceof SocketGDError) throw error;
    }
  }
}
