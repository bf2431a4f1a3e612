// Projects outside the checkout. Packing and installing rebuild dist/, which other tests are running from.
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { basename, join, relative } from "node:path";
import { root } from "../../scripts/entries.js";
import { runProgram } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";

export const INSTALL_TIMEOUT_MS = 600_000;

/** Resolves with the output; throws with it if the program fails. */
export async function run(cwd, command, ...args) {
  const { code, stdout, stderr } = await runProgram(command, args, { cwd });
  if (code !== 0) throw new Error(`${command} ${args.join(" ")} ended with ${code}:\n${stdout}${stderr}`);
  return stdout;
}

/** The sources as a fresh clone would have them, with nothing installed or built. */
export function copyOfCheckout() {
  const copy = tempDir("checkout");
  const generated = /^(\.git$|\.build-|dist$|coverage$|browser.socketgd\.js)|\.tgz$/;
  const filter = (path) => basename(path) !== "node_modules" && !generated.test(relative(root, path));
  cpSync(root, copy, { recursive: true, filter });
  return copy;
}

/** `name@version`, for the version that this checkout is tested with. */
export function tested(name) {
  return `${name}@${JSON.parse(readFileSync(join(root, "node_modules", name, "package.json"), "utf8")).version}`;
}

/** A new application that has installed `packages` and holds the files in programs/. */
export async function projectWith(...packages) {
  const project = tempDir("project");
  writeFileSync(join(project, "package.json"), JSON.stringify({ name: "application", private: true }));
  cpSync(new URL("programs", import.meta.url), project, { recursive: true });
  await run(project, "npm", "install", "--prefer-offline", "--no-audit", "--no-fund", ...packages);
  return project;
}

export async function roundTrip(project, how) {
  return JSON.parse(await run(project, process.execPath, "round-trip.cjs", how));
}
