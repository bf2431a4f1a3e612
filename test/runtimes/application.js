// An application outside the checkout, with the built package and only the other packages that a test names.
import { cpSync, existsSync, mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { root } from "../../scripts/entries.js";
import { tempDir } from "../support/cleanup.js";
import { runtimePackage } from "../support/needs.js";

/** What programs/exchange.mjs prints. */
export const EXCHANGED = { text: "grüße 🙂", small: [1, 2, 3], largeSum: 700_000, time: 86_400_000, mail: "welcome" };
export const SOCKET_IO = ["socket.io", "socket.io-client"];

/** A new folder in which `packages` are installed. */
export function folderWith(...packages) {
  const folder = tempDir("application");
  for (const name of packages) {
    const link = join(folder, "node_modules", name);
    mkdirSync(dirname(link), { recursive: true });
    symlinkSync([runtimePackage(name), join(root, "node_modules", name)].find(existsSync), link, "junction");
  }
  return folder;
}

/** The same with socketgd and the files in programs/. socketgd is a copy, as a link would find every optional peer. */
export function applicationWith(...packages) {
  const folder = folderWith("msgpackr", ...packages);
  for (const part of ["package.json", "dist"]) {
    cpSync(join(root, part), join(folder, "node_modules/socketgd", part), { recursive: true });
  }
  cpSync(new URL("programs", import.meta.url), folder, { recursive: true });
  writeFileSync(join(folder, "package.json"), JSON.stringify({ name: "application", private: true }));
  return folder;
}
