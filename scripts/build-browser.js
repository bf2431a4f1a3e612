import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import * as esbuild from "esbuild";
import { minify } from "terser";
import { root } from "./entries.js";
import { PAGE_CODEC, standInPlugin } from "./stand-ins.js";

const NO_STORES = {
  "src/transport/persistence/persistence.ts": "browser/no-stores.ts",
  "src/transport/persistence/claim.ts": "browser/no-stores.ts",
};

export const BROWSER_FILES = [
  { file: "socketgd.js", source: "browser/entry.ts", standIns: PAGE_CODEC },
  { file: "socketgd.core.js", source: "browser/core.ts", standIns: { ...PAGE_CODEC, ...NO_STORES } },
];

function bundle({ file, source, standIns }) {
  return esbuild.build({
    absWorkingDir: root,
    entryPoints: [source],
    outfile: `browser/${file}`,
    bundle: true,
    write: false,
    target: "es2022",
    minifySyntax: true,
    sourcemap: "external",
    plugins: [standInPlugin(standIns)],
  });
}

export async function buildBrowserFiles(directory) {
  await mkdir(directory, { recursive: true });
  for (const page of BROWSER_FILES) {
    const { outputFiles } = await bundle(page);
    const textOf = (suffix) => outputFiles.find(({ path }) => path.endsWith(suffix)).text;
    const { code, map } = await minify(textOf(".js"), {
      ecma: 2020,
      // These settings repeat more text, which gzip then saves on.
      compress: { passes: 3, hoist_funs: true, lhs_constants: false, keep_fargs: false, pure_getters: true },
      // A page need not declare its encoding.
      format: { ascii_only: true },
      sourceMap: { content: textOf(".map"), includeSources: true, url: `${page.file}.map` },
    });
    await writeFile(join(directory, page.file), code);
    await writeFile(join(directory, `${page.file}.map`), map);
  }
}
