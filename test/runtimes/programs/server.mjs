// Its argument is a Redis or PostgreSQL URL, or a folder for the store. Without one, the store is in memory.
import { FileStore } from "socketgd/file";
import { PostgresStore } from "socketgd/postgres";
import { RedisStore } from "socketgd/redis";
import { exchange } from "./exchange.mjs";

const place = process.argv[2];
const Store = { redis: RedisStore, postgres: PostgresStore }[place?.split(":")[0]] ?? FileStore;
exchange(place ? new Store(place) : undefined);
