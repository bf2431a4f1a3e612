// The one list of entry points, read from package.json. dist/ mirrors src/, so each target names its source.
import { readFileSync } from "node:fs";
import { fileURLToPath } from "node:url";

export const root = fileURLToPath(new URL("..", import.meta.url));
export const manifest = JSON.parse(readFileSync(new URL("../package.json", import.meta.url), "utf8"));

function entryOf(specifier, target) {
  const name = /dist\/(.+)\.js$/.exec(target)[1];
  return { specifier, name, source: `src/${name}.ts` };
}

export const libraryEntries = Object.entries(manifest.exports)
  .filter(([, target]) => target.import)
  .map(([subpath, target]) => entryOf(manifest.name + subpath.slice(1), target.import));

export const commandEntries = Object.entries(manifest.bin).map(([command, target]) => entryOf(command, target));
