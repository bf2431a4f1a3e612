// The released code, built from this repository's history, for tests of what must keep working with it.
import { execFile, spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath, pathToFileURL } from "node:url";
import { promisify } from "node:util";
import * as esbuild from "esbuild";
import { root } from "../../scripts/entries.js";

export const RELEASED_COMMIT = "a53930f29c625306f909ed494084d63082802dc8";

/** False in a shallow clone, in a copy without history, and without git. */
export const hasReleased =
  spawnSync("git", ["cat-file", "-e", `${RELEASED_COMMIT}^{tree}`], { cwd: root, stdio: "ignore" }).status === 0;

// The build lies under node_modules, so that it finds the installed dependencies and vitest leaves it as it is.
const CACHE = join(root, "node_modules", ".cache", "socketgd");

const run = promisify(execFile);
const exportsIn = (folder) => JSON.parse(readFileSync(join(folder, "package.json"), "utf8")).exports;
let building;

async function build(folder) {
  await run("git", ["archive", "-o", join(folder, "source.tar"), RELEASED_COMMIT, "package.json", "src"], {
    cwd: root,
  });
  await run("tar", ["-xf", "source.tar"], { cwd: folder });
  const targets = Object.values(exportsIn(folder)).flatMap((target) => target.import ?? []);
  await esbuild.build({
    absWorkingDir: folder,
    entryPoints: targets.map((target) => target.replace(/^\.\/dist\/(.+)\.js$/, "src/$1.ts")),
    outbase: "src",
    outdir: "dist",
    bundle: true,
    // Entry points share chunks, so a class is the same object whichever one it came from.
    splitting: true,
    format: "esm",
    platform: "node",
    target: "es2022",
    packages: "external",
    loader: { ".lua": "text" },
    // The release was compiled with these settings, and esbuild reads no tsconfig.json under node_modules.
    tsconfigRaw: { compilerOptions: { useDefineForClassFields: false, verbatimModuleSyntax: true } },
    logLevel: "silent",
  });
}

/** Each process builds in a folder of its own and renames it into place, so nobody sees half a build. */
async function buildUnlessCached() {
  if (!hasReleased) throw new Error(`Commit ${RELEASED_COMMIT} is not in this checkout. Run: git fetch --unshallow`);
  const recipe = createHash("sha256").update(readFileSync(fileURLToPath(import.meta.url)) + esbuild.version);
  const folder = join(CACHE, `released-${recipe.digest("hex").slice(0, 12)}`);
  if (existsSync(folder)) return folder;
  mkdirSync(CACHE, { recursive: true });
  const staging = mkdtempSync(join(CACHE, "building-"));
  try {
    await build(staging);
    renameSync(staging, folder);
  } catch (error) {
    const anotherProcessWon = existsSync(folder);
    if (!anotherProcessWon) throw error;
  } finally {
    rmSync(staging, { recursive: true, force: true });
  }
  return folder;
}

/** The folder that holds the release's package.json, src/ and dist/. */
export const releasedFolder = () => (building ??= buildUnlessCached());

/** The file URL of a released entry point, such as "socketgd/server". A child process can import it too. */
export async function releasedUrl(specifier) {
  const folder = await releasedFolder();
  const target = exportsIn(folder)[specifier.replace(/^socketgd/, ".")]?.import;
  if (!target) throw new Error(`The release has no entry point "${specifier}".`);
  return pathToFileURL(join(folder, target)).href;
}

/** The module of one released entry point. */
export const importReleased = async (specifier) => import(await releasedUrl(specifier));

/** What the release's main, server, Redis and file entry points export: `{ SocketGD, createHub, … }`. */
export async function loadReleased() {
  const specifiers = ["socketgd", "socketgd/server", "socketgd/redis", "socketgd/file"];
  return Object.assign({}, ...(await Promise.all(specifiers.map(importReleased))));
}
