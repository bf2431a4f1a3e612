// Builds dist/, dist/browser/ and the script-tag files.
//   --js-only   no type declarations and no cleaning: quick, and safe while programs are running from dist/
//   --partial   skip an entry point that is missing or does not compile, instead of failing
import { existsSync, mkdirSync, mkdtempSync, readdirSync, renameSync, rmSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { parseArgs } from "node:util";
import * as esbuild from "esbuild";
import { build as tsup } from "tsup";
import { BROWSER_FILES, buildBrowserFiles } from "./build-browser.js";
import { commandEntries, libraryEntries, root } from "./entries.js";
import { PAGE_CODEC, standInPlugin } from "./stand-ins.js";

const { values: flags } = parseArgs({ options: { "js-only": { type: "boolean" }, partial: { type: "boolean" } } });
const loader = { ".lua": "text", ".sql": "text" };

async function faultOf(source) {
  if (!existsSync(source)) return "the file does not exist";
  if (!flags.partial) return undefined;
  const trial = { bundle: true, write: false, format: "esm", platform: "node", packages: "external", loader };
  return esbuild.build({ ...trial, entryPoints: [source], logLevel: "silent" }).then(
    () => undefined,
    ({ errors: [first] }) => `${first.location?.file}: ${first.text}`,
  );
}

async function buildable(entries) {
  const faults = await Promise.all(entries.map(({ source }) => faultOf(source)));
  return entries.filter(({ source }, index) => {
    if (!faults[index]) return true;
    if (!flags.partial) throw new Error(`Cannot build ${source}: ${faults[index]}`);
    console.error(`Skipped ${source}: ${faults[index]}`);
    return false;
  });
}

async function bundle(outDir, entries, options) {
  if (entries.length === 0) return;
  await tsup({
    config: false,
    entry: Object.fromEntries(entries.map(({ name, source }) => [name, source])),
    outDir,
    target: "es2022",
    loader,
    // Entry points share chunks, so a class is the same object whichever one it came from.
    splitting: true,
    // Makes Rollup write the CommonJS chunks. tsup's default converter turns `?.` and `??` into slow helper calls.
    treeshake: true,
    removeNodeProtocol: false,
    silent: true,
    ...options,
  });
}

/** Renames are atomic and chunks go first, so a program that starts meanwhile finds all it imports. */
function moveIntoPlace(staging) {
  const files = readdirSync(staging, { recursive: true }).filter((file) => statSync(join(staging, file)).isFile());
  const isChunk = (file) => basename(file).includes("-");
  for (const file of files.sort((a, b) => isChunk(b) - isChunk(a))) {
    mkdirSync(dirname(file), { recursive: true });
    renameSync(join(staging, file), file);
  }
}

process.chdir(root);
const staging = mkdtempSync(".build-");
process.on("exit", () => rmSync(staging, { recursive: true, force: true }));

try {
  const dist = join(staging, "dist");
  const [libraries, commands, pages] = await Promise.all(
    [libraryEntries, commandEntries, BROWSER_FILES].map(buildable),
  );
  await Promise.all([
    bundle(dist, [...libraries, ...commands], { format: "esm" }),
    bundle(dist, libraries, { format: "cjs" }),
    // Every entry point is built again, or a program under the `browser` condition could get two copies of a class.
    bundle(join(dist, "browser"), libraries, { format: ["esm", "cjs"], esbuildPlugins: [standInPlugin(PAGE_CODEC)] }),
    flags["js-only"] || bundle(dist, libraries, { format: ["esm", "cjs"], dts: { only: true } }),
    pages.length === BROWSER_FILES.length && buildBrowserFiles(join(staging, "browser")),
  ]);
  if (!flags["js-only"]) rmSync("dist", { recursive: true, force: true });
  moveIntoPlace(staging);
} catch (error) {
  console.error(error.message);
  process.exitCode = 1;
}
