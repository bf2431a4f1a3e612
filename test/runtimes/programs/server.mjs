// Its argument is a Redis URL or a folder for the store. Without one, the store is in memory.
import { FileStore } from "socketgd/file";
import { RedisStore } from "socketgd/redis";
import { exchange } from "./exchange.mjs";

const place = process.argv[2];
const Store = place?.startsWith("redis:") ? RedisStore : FileStore;
exchange(place ? new Store(place) : undefined);
