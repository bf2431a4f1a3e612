// A loopback TCP proxy that misbehaves on request. "up" is client to server, "down" is server to client.
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { listen } from "./ports.js";

const MAX_QUEUED_BYTES = 4 << 20;
const THROTTLE_STEPS_PER_SECOND = 100;

const directions = (direction) => (direction === "both" ? ["up", "down"] : [direction]);

/** One direction of one link. */
class Lane {
  silent = false;
  #queue = [];
  #queuedBytes = 0;
  #freeAt = 0;
  #timer;
  #sourceClosed = false;

  /** `admit(length)` says how many bytes may pass, and gives a `cut` to call if the link ends there. */
  constructor(from, to, shape, admit) {
    Object.assign(this, { from, to, shape, admit });
    from.on("data", (chunk) => this.#accept(chunk));
    from.on("error", () => {}); // "close" follows
    from.on("close", () => {
      this.#sourceClosed = true;
      this.#pump();
    });
    to.on("drain", () => this.#pump());
    to.on("close", () => this.#pump());
  }

  #accept(chunk) {
    if (this.silent) return;
    const { delayMs, bytesPerSecond } = this.shape;
    const step = Math.min(chunk.length, Math.ceil(bytesPerSecond / THROTTLE_STEPS_PER_SECOND));
    for (let offset = 0; offset < chunk.length; offset += step) {
      const bytes = chunk.subarray(offset, offset + step);
      this.#freeAt = Math.max(this.#freeAt, performance.now()) + (bytes.length * 1000) / bytesPerSecond;
      this.#queue.push({ bytes, dueAt: this.#freeAt + delayMs });
    }
    this.#queuedBytes += chunk.length;
    this.#pump();
  }

  #pump() {
    clearTimeout(this.#timer);
    if (this.silent || !this.to.writable) {
      this.#queue = [];
      this.#queuedBytes = 0;
    }
    while (this.#queue.length > 0 && this.to.writable && !this.to.writableNeedDrain) {
      const waitMs = this.#queue[0].dueAt - performance.now();
      if (waitMs > 0) {
        this.#timer = setTimeout(() => this.#pump(), waitMs);
        break;
      }
      const { bytes } = this.#queue.shift();
      this.#queuedBytes -= bytes.length;
      const { passing, cut } = this.admit(bytes.length);
      this.to.write(bytes.subarray(0, passing));
      cut?.();
    }
    if (this.#queuedBytes > MAX_QUEUED_BYTES) this.from.pause();
    else this.from.resume();
    if (this.#sourceClosed && this.#queue.length === 0 && !this.silent) this.to.destroySoon();
  }
}

class FaultyProxy {
  /** Bytes passed on so far. */
  bytes = { up: 0, down: 0 };
  /** Links accepted so far. */
  connections = 0;
  /** Cuts that hit at least one link. */
  cuts = 0;
  #links = new Set();
  #shape = { delayMs: 0, bytesPerSecond: Infinity };
  #refusing = false;
  #fuse;
  #targetPort;
  #server = createServer({ noDelay: true }, (client) => this.#open(client));

  /** Links open now. */
  get links() {
    return this.#links.size;
  }

  async start(targetPort, port) {
    this.#targetPort = targetPort;
    this.port = await listen(this.#server, port);
    this.url = `http://127.0.0.1:${this.port}`;
    return this;
  }

  /** Drops every open link, with whatever it was carrying. Returns how many there were. */
  cut() {
    const count = this.#links.size;
    if (count > 0) this.cuts++;
    for (const link of this.#links) for (const socket of link.sockets) socket.destroy();
    this.#links.clear();
    return count;
  }

  /** Cuts once, when exactly `bytes` more have passed, and then resolves. Replaces an earlier request. */
  cutAfter(bytes, direction = "both") {
    return new Promise((resolve) => (this.#fuse = { bytes, directions: directions(direction), resolve }));
  }

  /** Closes each new link at once. Open ones go on. */
  refuse() {
    this.#refusing = true;
  }

  accept() {
    this.#refusing = false;
  }

  /** Open links silently stop passing anything, even a close. New ones work. */
  blackhole(direction = "both") {
    for (const link of this.#links) for (const lane of directions(direction)) link[lane].silent = true;
  }

  /** Holds bytes this long in each direction, so a round trip gains twice as much. */
  delay(delayMs) {
    this.#shape.delayMs = delayMs;
  }

  /** Limits each direction of each link. With no argument, lifts the limit. */
  throttle(bytesPerSecond = Infinity) {
    this.#shape.bytesPerSecond = bytesPerSecond;
  }

  /** Sends new links to another port, or to the one that a function returns for each. */
  retarget(targetPort) {
    this.#targetPort = targetPort;
  }

  async close() {
    if (!this.#server.listening) return;
    this.cut();
    await once(this.#server.close(), "close");
  }

  #open(client) {
    if (this.#refusing) return void client.destroy();
    this.connections++;
    const port = typeof this.#targetPort === "function" ? this.#targetPort() : this.#targetPort;
    const server = connect({ host: "127.0.0.1", port, noDelay: true });
    const link = {
      sockets: [client, server],
      up: new Lane(client, server, this.#shape, (length) => this.#admit("up", length)),
      down: new Lane(server, client, this.#shape, (length) => this.#admit("down", length)),
    };
    this.#links.add(link);
    for (const socket of link.sockets) {
      socket.on("close", () => client.destroyed && server.destroyed && this.#links.delete(link));
    }
  }

  #admit(direction, length) {
    const fuse = this.#fuse?.directions.includes(direction) ? this.#fuse : undefined;
    const passing = Math.min(length, fuse?.bytes ?? length);
    this.bytes[direction] += passing;
    if (!fuse || (fuse.bytes -= passing) > 0) return { passing };
    this.#fuse = undefined;
    return { passing, cut: () => fuse.resolve(this.cut()) };
  }
}

/** Starts a proxy to `targetPort` on 127.0.0.1. Clients use its `url` or `port`. */
export function startProxy(targetPort, { port } = {}) {
  return new FaultyProxy().start(targetPort, port);
}
