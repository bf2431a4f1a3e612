import * as esbuild from "esbuild";

export const BROWSER_SOURCE = "browser/entry.ts";

export async function buildBrowserFile(directory) {
  await esbuild.build({
    entryPoints: [BROWSER_SOURCE],
    outfile: `${directory}/socketgd.js`,
    bundle: true,
    minify: true,
    sourcemap: true,
    target: "es2022",
  });
}
