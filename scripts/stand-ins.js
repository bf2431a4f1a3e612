// Bundles one source file in the place of another, for the builds that pages get.
import { existsSync } from "node:fs";
import { join, resolve } from "node:path";
import { root } from "./entries.js";

export const PAGE_CODEC = { "src/protocol/msgpack.ts": "browser/msgpack/index.ts" };

/** An esbuild plugin. `standIns` maps a source file to the one that is bundled in its place. */
export function standInPlugin(standIns) {
  // After a rename, the file that was to be left out would be bundled without a word.
  const missing = Object.keys(standIns).find((path) => !existsSync(join(root, path)));
  if (missing) throw new Error(`${standIns[missing]} stands in for ${missing}, which is gone. Correct it in scripts/.`);
  const replacements = new Map(Object.entries(standIns).map((paths) => paths.map((path) => join(root, path))));
  const replace = ({ path, resolveDir }) => {
    const standIn = replacements.get(resolve(resolveDir, path).replace(/\.js$/, ".ts"));
    return standIn && { path: standIn };
  };
  return { name: "stand-ins", setup: (build) => build.onResolve({ filter: /\.js$/ }, replace) };
}
