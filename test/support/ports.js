import { randomInt } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:net";

/** Starts a net or http server on loopback and resolves with its port. */
export async function listen(server, port = 0) {
  await once(server.listen(port, "127.0.0.1"), "listening");
  return server.address().port;
}

const handedOut = new Set();

/**
 * A port for a server that will be killed and started again. It lies below the range the system picks from, so
 * no outgoing connection or `listen(0)` takes it in between.
 */
export async function freePort() {
  for (let attempt = 0; attempt < 100; attempt++) {
    const port = randomInt(11_000, 21_000);
    const server = createServer();
    if (handedOut.has(port) || !(await listen(server, port).catch(() => 0))) continue;
    handedOut.add(port);
    await once(server.close(), "close");
    return port;
  }
  throw new Error("Found no free port on 127.0.0.1.");
}
