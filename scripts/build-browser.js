import { mkdir, writeFile } from "node:fs/promises";
import { join, resolve } from "node:path";
import * as esbuild from "esbuild";
import { minify } from "terser";
import { root } from "./entries.js";
import { internalNames } from "./internal-names.js";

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

/** A class that users can reach must be listed. A type must not be if it is public, on the wire or in a store. */
const NAMING = {
  publicClasses: ["SocketGD", "SocketGDError", "Emitter", "OrderedStore", "MemoryStore", "IndexedDBStore"],
  internalTypes: [
    ...["Batch", "EndpointHost", "WriterHost", "InboxLog", "DataHeader", "DataFrame", "Frame", "Mark", "Partial"],
    ...["Item", "Chunk", "Draft", "StoredState", "Registration", "LinkSink", "Subscription"],
  ],
};

function bundle({ file, source, standIns }, options) {
  const replacements = new Map(Object.entries(standIns).map((paths) => paths.map((path) => join(root, path))));
  const replace = ({ path, resolveDir }) => {
    const standIn = replacements.get(resolve(resolveDir, path).replace(/\.js$/, ".ts"));
    return standIn && { path: standIn };
  };
  return esbuild.build({
    absWorkingDir: root,
    entryPoints: [source],
    outfile: `browser/${file}`,
    bundle: true,
    write: false,
    target: "es2022",
    plugins: [{ name: "stand-ins", setup: (build) => build.onResolve({ filter: /\.js$/ }, replace) }],
    ...options,
  });
}

export async function namesToShorten() {
  const builds = await Promise.all(BROWSER_FILES.map((page) => bundle(page, { metafile: true })));
  const paths = new Set(builds.flatMap(({ metafile }) => Object.keys(metafile.inputs)));
  return internalNames(
    [...paths].map((path) => join(root, path)),
    NAMING,
  );
}

export async function buildBrowserFiles(directory) {
  const mangleProps = new RegExp(`^(${(await namesToShorten()).join("|")})$`);
  await mkdir(directory, { recursive: true });
  for (const page of BROWSER_FILES) {
    const { outputFiles } = await bundle(page, { minifySyntax: true, mangleProps, sourcemap: "external" });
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
