// A TCP proxy between the page and the server. It is slow enough to watch, and breaks on request.
import { once } from "node:events";
import { connect, createServer } from "node:net";

export const LATENCY_MS = 300;
const MAX_IN_FLIGHT_BYTES = 1 << 20;
const FLAKY_MIN_MS = 3000;
const FLAKY_SPREAD_MS = 2000;

function carry(from, to) {
  let inFlightBytes = 0;
  from.on("error", () => {}); // "close" follows
  from.on("close", () => setTimeout(() => to.destroySoon(), LATENCY_MS).unref());
  from.on("data", (chunk) => {
    inFlightBytes += chunk.length;
    if (inFlightBytes > MAX_IN_FLIGHT_BYTES) from.pause();
    const written = () => {
      inFlightBytes -= chunk.length;
      from.resume();
    };
    setTimeout(() => to.writable && to.write(chunk, written), LATENCY_MS).unref();
  });
}

export class Link {
  isCut = false;
  isFlaky = false;
  #sockets = new Set();
  #flakyTimer;
  #listener;

  /** `targetPort()` gives the server's port, or nothing while it is down. */
  constructor(targetPort) {
    this.#listener = createServer({ noDelay: true }, (client) => this.#open(client, targetPort()));
  }

  async listen() {
    await once(this.#listener.listen(0, "127.0.0.1"), "listening");
    this.url = `ws://127.0.0.1:${this.#listener.address().port}`;
  }

  setCut(isCut) {
    this.isCut = isCut;
    if (isCut) this.#drop();
  }

  /** Drops both lanes at the same moment, so that neither has the luckier network. */
  setFlaky(isFlaky) {
    this.isFlaky = isFlaky;
    clearTimeout(this.#flakyTimer);
    if (!isFlaky) return;
    this.#drop();
    this.#flakyTimer = setTimeout(() => this.setFlaky(true), FLAKY_MIN_MS + Math.random() * FLAKY_SPREAD_MS);
  }

  close() {
    this.setFlaky(false);
    this.setCut(true);
    this.#listener.close();
  }

  #drop() {
    for (const socket of this.#sockets) socket.destroy();
  }

  #open(client, port) {
    if (this.isCut || !port) return void client.destroy();
    const server = connect({ host: "127.0.0.1", port, noDelay: true });
    carry(client, server);
    carry(server, client);
    for (const socket of [client, server]) {
      this.#sockets.add(socket);
      socket.on("close", () => this.#sockets.delete(socket));
    }
  }
}
