import { join } from "node:path";
import { describe, expect, it, onTestFinished } from "vitest";
import { runProgram } from "../support/child.js";
import { findBun, findDeno, hasPostgres, hasRedis } from "../support/needs.js";
import { startPostgres } from "../support/postgres.js";
import { startRedis } from "../support/redis.js";
import { applicationWith, EXCHANGED, SOCKET_IO } from "./application.js";

const DENO_PERMISSIONS = ["net=127.0.0.1", "read", "write", "env", "sys", "ffi"].map((name) => `--allow-${name}`);

// Neither may fetch a package, look for an update or report a crash.
describe.each([
  ["Bun", findBun(), ["--no-install"]],
  ["Deno", findDeno(), ["run", "--node-modules-dir=manual", "--cached-only", ...DENO_PERMISSIONS]],
])("a hub and a client in %s", (_, program, flags) => {
  async function expectExchange(...args) {
    const cwd = applicationWith(...SOCKET_IO, "ioredis", "lmdb", "pg");
    const env = { DO_NOT_TRACK: "1", DENO_NO_UPDATE_CHECK: "1", DENO_DIR: join(cwd, "cache") };
    const { code, stdout, stderr } = await runProgram(program, [...flags, "server.mjs", ...args], { cwd, env });
    expect(code, stderr).toBe(0);
    expect(JSON.parse(stdout)).toEqual(EXCHANGED);
  }

  it.skipIf(!program)("exchange messages", () => expectExchange());

  it.skipIf(!program)("do so on FileStore", () => expectExchange("data"));

  it.skipIf(!program || !hasRedis)("do so on RedisStore", async () => {
    const redis = await startRedis();
    onTestFinished(() => redis.kill());
    await expectExchange(redis.url);
  });

  it.skipIf(!program || !hasPostgres)("do so on PostgresStore", async () => {
    const postgres = await startPostgres();
    onTestFinished(() => postgres.stop());
    await expectExchange(postgres.url);
  });
});
