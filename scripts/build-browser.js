import { mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import * as esbuild from "esbuild";
import { minify } from "terser";
import { privateNames } from "./private-names.js";
import { assertFeaturesUnused, trimMsgpackr } from "./trim-msgpackr.js";

export const BROWSER_SOURCE = "browser/entry.ts";

const FILE = "socketgd.js";

const options = {
  entryPoints: [BROWSER_SOURCE],
  outfile: `browser/${FILE}`,
  bundle: true,
  write: false,
  target: "es2022",
};

async function bundledSources() {
  const { metafile } = await esbuild.build({ ...options, metafile: true });
  const paths = Object.keys(metafile.inputs);
  return new Map(await Promise.all(paths.map(async (path) => [path, await readFile(path, "utf8")])));
}

export async function buildBrowserFile(directory) {
  const sources = await bundledSources();
  for (const [path, text] of sources) if (path.startsWith("src/")) assertFeaturesUnused(path, text);
  const { outputFiles } = await esbuild.build({
    ...options,
    plugins: [trimMsgpackr],
    minifySyntax: true,
    mangleProps: new RegExp(`^(${privateNames(sources).join("|")})$`),
    sourcemap: "external",
  });
  const textOf = (suffix) => outputFiles.find(({ path }) => path.endsWith(suffix)).text;
  const { code, map } = await minify(textOf(".js"), {
    ecma: 2020,
    compress: { passes: 2 },
    // A page need not declare its encoding.
    format: { ascii_only: true },
    sourceMap: { content: textOf(".map"), includeSources: true, url: `${FILE}.map` },
  });
  await mkdir(directory, { recursive: true });
  await writeFile(join(directory, FILE), code);
  await writeFile(join(directory, `${FILE}.map`), map);
}
