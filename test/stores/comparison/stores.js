// The stores that are compared with MemoryStore.
import { rmSync } from "node:fs";
import { FileStore } from "socketgd/file";
import { PostgresStore } from "socketgd/postgres";
import { RedisStore } from "socketgd/redis";
import { tempDir } from "../../support/cleanup.js";
import { hasPostgres, hasRedis } from "../../support/needs.js";
import { startPostgres } from "../../support/postgres.js";
import { startRedis } from "../../support/redis.js";

/** `start` gives `openEmpty`, which may wipe the store that it gave before, and `stop`. CI runs `sequences` seeds. */
export const STORES = [
  {
    title: "RedisStore",
    isAtHand: hasRedis,
    sequences: 40,
    async start() {
      const redis = await startRedis();
      const openEmpty = async () => {
        await redis.command("FLUSHALL");
        return new RedisStore(redis.url);
      };
      return { openEmpty, stop: redis.stop };
    },
  },
  {
    title: "PostgresStore",
    isAtHand: hasPostgres,
    sequences: 40,
    async start() {
      // No crash is staged here, and each step would wait for the disk.
      const postgres = await startPostgres({ settings: { fsync: "off" } });
      const openEmpty = async () => {
        await postgres.query("drop schema if exists socketgd cascade");
        return new PostgresStore(postgres.url);
      };
      return { openEmpty, stop: postgres.stop };
    },
  },
  {
    title: "FileStore",
    isAtHand: true,
    // It shares its logic with MemoryStore, and every write waits for the disk.
    sequences: 4,
    start() {
      const folder = tempDir("comparison");
      const wipe = () => rmSync(folder, { recursive: true, force: true });
      const openEmpty = () => {
        wipe();
        return new FileStore(folder);
      };
      return { openEmpty, stop: wipe };
    },
  },
];
