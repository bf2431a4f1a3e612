// What this machine has, for `describe.skipIf(!hasRedis)`. Imports nothing from node_modules.
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";

const MAC_BROWSERS = ["Chromium", "Google Chrome"].map((name) => `/Applications/${name}.app/Contents/MacOS/${name}`);

/** The full path of the first of these programs that is on PATH. */
export function findProgram(...names) {
  const folders = (process.env.PATH ?? "").split(delimiter);
  const suffix = process.platform === "win32" ? ".exe" : "";
  return names.flatMap((name) => folders.map((folder) => join(folder, name + suffix))).find(existsSync);
}

export const findRedis = () => findProgram("redis-server");

export function findChromium() {
  if (process.env.CHROMIUM_PATH) return process.env.CHROMIUM_PATH;
  return findProgram("chromium", "google-chrome", "chromium-browser") ?? MAC_BROWSERS.find(existsSync);
}

export const hasRedis = Boolean(findRedis());
export const hasChromium = Boolean(findChromium());
export const hasGit = Boolean(findProgram("git"));
export const hasOpenssl = Boolean(findProgram("openssl"));
