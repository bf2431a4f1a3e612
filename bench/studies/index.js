// Measurements that are not a race between contenders. Each resolves with `{ title, figures }`.
// It may add `series`, which are tables over time, and `failures`, which make the run fail unless there are none.
import { burst, logCost, receiptCost } from "./adapters.js";
import { backlog, commitCost } from "./backlog.js";
import { crowd } from "./crowd.js";
import { idle } from "./idle.js";
import { indexedDb } from "./indexeddb.js";
import { reconnect } from "./reconnect.js";
import { soakPostgres } from "./soak-postgres.js";
import { soak } from "./soak.js";

export const studies = {
  crowd,
  idle,
  reconnect,
  backlog,
  commit: commitCost,
  indexeddb: indexedDb,
  log: logCost,
  receipts: receiptCost,
  burst,
  soak,
  "soak-postgres": Object.assign(soakPostgres, { needsPostgres: true }),
};
