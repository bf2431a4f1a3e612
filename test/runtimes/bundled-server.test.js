// A server is bundled where none of ioredis, lmdb and pg is installed, and then runs from another folder.
import { cpSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { promisify } from "node:util";
import * as esbuild from "esbuild";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { runProgram } from "../support/child.js";
import { hasPostgres, hasRedis, hasWebpack, runtimePackage } from "../support/needs.js";
import { startPostgres } from "../support/postgres.js";
import { startRedis } from "../support/redis.js";
import { applicationWith, EXCHANGED, folderWith, SOCKET_IO } from "./application.js";

const ENTRIES = { server: "./server.mjs", stores: "./stores.cjs" };

const bundlers = {
  async webpack(context, extension) {
    const webpack = promisify(createRequire(import.meta.url)(runtimePackage("webpack")));
    const module = extension === "mjs";
    const stats = await webpack({
      mode: "production",
      optimization: { minimize: false },
      target: "node20",
      context,
      entry: ENTRIES,
      externals: SOCKET_IO,
      externalsType: module ? "module" : "commonjs",
      experiments: { outputModule: module },
      output: { path: join(context, "out"), filename: `[name].${extension}`, module },
    });
    const { errors, warnings } = stats.toJson("errors-warnings");
    expect([...errors, ...warnings].map(({ message }) => message)).toEqual([]);
  },
  async esbuild(absWorkingDir, extension) {
    // Any CommonJS code in esbuild's ES module needs this to reach Node's own modules.
    const js =
      'import { createRequire as makeRequire } from "node:module"; const require = makeRequire(import.meta.url);';
    const { warnings } = await esbuild.build({
      absWorkingDir,
      entryPoints: ENTRIES,
      bundle: true,
      platform: "node",
      external: SOCKET_IO,
      outdir: "out",
      outExtension: { ".js": `.${extension}` },
      ...(extension === "mjs" ? { format: "esm", banner: { js } } : { format: "cjs" }),
    });
    expect(warnings).toEqual([]);
  },
};

let redis;
beforeAll(async () => void (redis = hasRedis ? await startRedis() : undefined));
afterAll(() => redis?.kill());

let postgres;
beforeAll(async () => void (postgres = hasPostgres ? await startPostgres() : undefined));
afterAll(() => postgres?.stop());

for (const [bundler, extension] of Object.keys(bundlers).flatMap((name) => [
  [name, "cjs"],
  [name, "mjs"],
])) {
  describe.skipIf(bundler === "webpack" && !hasWebpack)(`a server that ${bundler} bundled as .${extension}`, () => {
    let source;
    beforeAll(async () => {
      source = applicationWith();
      await bundlers[bundler](source, extension);
      rmSync(join(source, "node_modules"), { recursive: true });
    });

    function runWith(packages, entry, ...args) {
      const cwd = folderWith(...SOCKET_IO, ...packages);
      cpSync(join(source, "out"), join(cwd, "out"), { recursive: true });
      return runProgram(process.execPath, [`out/${entry}.${extension}`, ...args], { cwd });
    }

    async function expectExchange(packages, ...args) {
      const { code, stdout, stderr } = await runWith(packages, "server", ...args);
      expect(code, stderr).toBe(0);
      expect(JSON.parse(stdout)).toEqual(EXCHANGED);
    }

    it("runs without ioredis, lmdb and pg", () => expectExchange([]));

    it("finds lmdb", () => expectExchange(["lmdb"], "data"));

    it.skipIf(!hasRedis)("finds ioredis", () => expectExchange(["ioredis"], redis.url));

    it.skipIf(!hasPostgres)("finds pg", () => expectExchange(["pg"], postgres.url));

    it.skipIf(!hasRedis)("finds both from CommonJS source", async () => {
      const { stdout, stderr } = await runWith(["lmdb", "ioredis"], "stores", "data", redis.url);
      expect(stdout, stderr).toBe("both answered\n");
    });

    it("says what to install", async () => {
      expect((await runWith([], "server", "data")).stderr).toMatch(
        /SocketGDError: FileStore needs .* npm install lmdb/,
      );
    });
  });
}
