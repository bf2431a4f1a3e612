export type { RedisClient } from "./clients.js";
export { RedisStore, type RedisStoreOptions } from "./store.js";
