// Calls functions in a child process.
import { startChild } from "../test/support/child.js";

const PATIENCE = { timeoutMs: 900_000, intervalMs: 20 };

/** In the parent. `profile` is a folder for the child's CPU profile. */
export async function startRemote(program, { profile, env } = {}) {
  const execArgv = ["--expose-gc", ...(profile ? ["--cpu-prof", `--cpu-prof-dir=${profile}`] : [])];
  const child = startChild(program, { execArgv, env });
  await child.next("ready", PATIENCE);
  let calls = 0;
  return {
    async call(method, args) {
      const id = calls++;
      child.send({ id, method, args });
      return (await child.next((message) => message.id === id, PATIENCE)).result;
    },
    async stop() {
      child.send({ method: "exit" });
      await child.exited;
      process.stderr.write(child.stderr);
    },
  };
}

/** In the child. A method that throws ends the process, and the parent shows why. */
export function serveCalls(methods) {
  process.on("message", async ({ id, method, args }) => {
    if (method === "exit") process.exit(0);
    process.send({ id, result: await methods[method](args) });
  });
  process.send("ready");
}

export function heapBytes() {
  globalThis.gc();
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}
