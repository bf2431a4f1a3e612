// What this machine has, for `describe.skipIf(!hasRedis)`. Imports nothing from node_modules.
import { existsSync, readdirSync, realpathSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

const MAC_BROWSERS = ["Chromium", "Google Chrome"].map((name) => `/Applications/${name}.app/Contents/MacOS/${name}`);
const DEBIAN_POSTGRES = "/usr/lib/postgresql";
const PROGRAM_SUFFIX = process.platform === "win32" ? ".exe" : "";

/** The full path of the first of these programs that is on PATH. */
export function findProgram(...names) {
  const folders = (process.env.PATH ?? "").split(delimiter);
  return names.flatMap((name) => folders.map((folder) => join(folder, name + PROGRAM_SUFFIX))).find(existsSync);
}

export const findRedis = () => findProgram("redis-server");

/** Debian keeps PostgreSQL's server programs off PATH, in a folder for each version. */
export function findPostgres(program = "postgres") {
  const versions = existsSync(DEBIAN_POSTGRES) ? readdirSync(DEBIAN_POSTGRES).sort((a, b) => b - a) : [];
  const initdb =
    findProgram("initdb") ?? versions.map((each) => join(DEBIAN_POSTGRES, each, "bin/initdb")).find(existsSync);
  return initdb && join(dirname(realpathSync(initdb)), program + PROGRAM_SUFFIX);
}

export const findPgBouncer = () => findProgram("pgbouncer") ?? ["/usr/sbin/pgbouncer"].find(existsSync);

export function findChromium() {
  if (process.env.CHROMIUM_PATH) return process.env.CHROMIUM_PATH;
  return findProgram("chromium", "google-chrome", "chromium-browser") ?? MAC_BROWSERS.find(existsSync);
}

/** Bun, Deno, Jest, webpack and NestJS are large, so they have a package.json of their own in this folder. */
export const RUNTIMES_FOLDER = fileURLToPath(new URL("../runtimes", import.meta.url));
export const runtimePackage = (...path) => join(RUNTIMES_FOLDER, "node_modules", ...path);

/** npm puts the program for this platform in a package under `scope`. An install script would only copy it. */
function findPackedProgram(scope, path) {
  if (!existsSync(runtimePackage(scope))) return undefined;
  // Older versions of npm install the programs for both C libraries. The one for glibc sorts first.
  const names = readdirSync(runtimePackage(scope)).sort();
  return names.map((name) => runtimePackage(scope, name, path + PROGRAM_SUFFIX)).find(existsSync);
}

export const findBun = () => findPackedProgram("@oven", "bin/bun") ?? findProgram("bun");
export const findDeno = () => findPackedProgram("@deno", "deno") ?? findProgram("deno");

export const hasBun = Boolean(findBun());
export const hasDeno = Boolean(findDeno());
export const hasJest = existsSync(runtimePackage("jest"));
export const hasWebpack = existsSync(runtimePackage("webpack"));
export const hasNest = existsSync(runtimePackage("@nestjs/core"));
export const hasRedis = Boolean(findRedis());
export const hasPostgres = Boolean(findPostgres());
export const hasPgBouncer = hasPostgres && Boolean(findPgBouncer());
export const hasChromium = Boolean(findChromium());
export const hasGit = Boolean(findProgram("git"));
export const hasOpenssl = Boolean(findProgram("openssl"));
