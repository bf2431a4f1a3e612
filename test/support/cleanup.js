// Child processes and temporary folders that end with this process, even if it is killed.
import { spawn } from "node:child_process";
import { mkdtempSync, realpathSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

let janitor;

function tellJanitor(note) {
  if (!janitor) {
    const program = fileURLToPath(new URL("janitor.js", import.meta.url));
    janitor = spawn(process.execPath, [program], { stdio: ["pipe", "ignore", "ignore"], detached: true });
    janitor.unref();
    janitor.stdin.unref();
  }
  janitor.stdin.write(`${JSON.stringify(note)}\n`);
}

/** `spawn`, for a child that must not outlive this process. */
export function spawnOwned(command, args, options) {
  const child = spawn(command, args, options);
  if (child.pid) {
    tellJanitor({ started: child.pid });
    child.once("exit", () => tellJanitor({ ended: child.pid }));
  }
  return child;
}

/** A new empty folder outside the checkout. */
export function tempDir(label = "test") {
  const folder = realpathSync(mkdtempSync(join(tmpdir(), `socketgd-${label}-`)));
  tellJanitor({ folder });
  return folder;
}
