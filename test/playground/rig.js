import { fileURLToPath } from "node:url";
import { startProgram } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";

const SERVE = fileURLToPath(new URL("../../browser/playground/serve.js", import.meta.url));

export function launch(PORT = "0", TMPDIR = tempDir("playground")) {
  return startProgram(process.execPath, [SERVE], { env: { PORT, TMPDIR } });
}

export async function startPlayground(port) {
  const folder = tempDir("playground");
  const child = launch(port, folder);
  const [url] = await child.output(/http:\S+(?=\n)/);
  return { child, url, folder, state: async () => (await fetch(`${url}/api/state`)).json() };
}

export function isRunning(pid) {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}
