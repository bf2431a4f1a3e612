export { PostgresStore } from "./store.js";

export type { PostgresStoreOptions } from "./options.js";
export type { TransactionalHandler, TransactionalOptions, TransactionInfo } from "./transactional.js";
