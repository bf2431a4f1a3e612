import { existsSync } from "node:fs";
import { mkdir, writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import * as esbuild from "esbuild";
import { minify } from "terser";
import { root } from "./entries.js";

const PAGE_CODEC = { "src/protocol/msgpack.ts": "browser/msgpack/index.ts" };
const NO_STORES = {
  "src/transport/keeper.ts": "browser/no-stores.ts",
  "src/transport/claim.ts": "browser/no-stores.ts",
};

/** `standIns` maps a source file to the one that is bundled in its place. */
export const BROWSER_FILES = [
  { file: "socketgd.js", source: "browser/entry.ts", standIns: PAGE_CODEC },
  { file: "socketgd.core.js", source: "browser/core.ts", standIns: { ...PAGE_CODEC, ...NO_STORES } },
];

async function bundle({ file, source, standIns }) {
  const replacements = new Map(Object.entries(standIns).map((paths) => paths.map((path) => join(root, path))));
  const replace = ({ path, resolveDir }) => {
    const standIn = replacements.get(resolve(resolveDir, path).replace(/\.js$/, ".ts"));
    return standIn && { path: standIn };
  };
  // After a rename, the file that was to be left out would be bundled without a word.
  const missing = Object.keys(standIns).find((path) => !existsSync(join(root, path)));
  if (missing) throw new Error(`${file} has a stand-in for ${missing}, which is gone. Correct BROWSER_FILES.`);
  return esbuild.build({
    absWorkingDir: root,
    entryPoints: [source],
    outfile: `browser/${file}`,
    bundle: true,
    write: false,
    target: "es2022",
    minifySyntax: true,
    sourcemap: "external",
    plugins: [{ name: "stand-ins", setup: (build) => build.onResolve({ filter: /\.js$/ }, replace) }],
  });
}

export async function buildBrowserFiles(directory) {
  await mkdir(directory, { recursive: true });
  for (const page of BROWSER_FILES) {
    const { outputFiles } = await bundle(page);
    const textOf = (suffix) => outputFiles.find(({ path }) => path.endsWith(suffix)).text;
    const { code, map } = await minify(textOf(".js"), {
      ecma: 2020,
      compress: { passes: 2 },
      // A page need not declare its encoding.
      format: { ascii_only: true },
      sourceMap: { content: textOf(".map"), includeSources: true, url: `${page.file}.map` },
    });
    await writeFile(join(directory, page.file), code);
    await writeFile(join(directory, `${page.file}.map`), map);
  }
}
