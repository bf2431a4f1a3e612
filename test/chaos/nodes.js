// The two hub processes of a chaos run, from the outside and from within.
import { createServer } from "node:http";
import { Server } from "socket.io";
import { createHub } from "socketgd/server";
import { startChild } from "../support/child.js";
import { freePort } from "../support/ports.js";

/** `program` gets its port, then `args`. */
export async function startNodes(program, args) {
  const ports = [await freePort(), await freePort()];
  const everyNode = [];
  const running = await Promise.all(ports.map(start));
  let kills = 0;

  async function start(port) {
    const node = startChild(program, { args: [port, ...args] });
    everyNode.push(node);
    await node.next("ready");
    return node;
  }

  return {
    ports,
    /** Kills the nodes by turns, and starts each again. */
    async killNext() {
      const index = kills++ % running.length;
      await running[index].kill();
      running[index] = await start(ports[index]);
    },
    problems: () => everyNode.flatMap(problemsOf),
    stop: () => Promise.all(running.map((node) => node.kill())),
  };
}

function problemsOf({ messages, stderr, exit }) {
  const problems = messages.filter(({ type }) => type === "problem").map(({ text }) => text);
  if (stderr || (exit && exit.signal !== "SIGKILL")) problems.push(`A node failed: ${stderr}`);
  return problems;
}

/** For the node's own program. */
export function serve(port, store) {
  const http = createServer();
  const hub = createHub(new Server(http), { store, identify: (socket) => socket.handshake.auth.user });
  for (const kind of ["reset", "undeliverable", "error"]) {
    hub.on(kind, ({ code, message }) => {
      const isOutage = kind === "error" && code === "STORE_UNAVAILABLE";
      if (!isOutage) process.send({ type: "problem", text: `${kind}: ${message}` });
    });
  }
  http.listen(Number(port), "127.0.0.1", () => process.send("ready"));
  return hub;
}
