import { io } from "socket.io-client";
import { SocketGD } from "socketgd";

const INTERVAL_MS = 10;

/** A light client. It asks at a fixed rate, answered or not, so that a long stall counts as many slow round trips. */
export class Bystander {
  failures = new Set();
  unanswered = 0;
  #roundTripsMs = [];
  #timer;

  constructor(url) {
    this.socket = io(url, { transports: ["websocket"], forceNew: true, auth: { user: "bystander" } });
    this.gd = new SocketGD(this.socket);
    for (const event of ["error", "undeliverable"]) this.gd.events.on(event, ({ code }) => this.failures.add(code));
  }

  get p99Ms() {
    const sorted = this.#roundTripsMs.toSorted((a, b) => a - b);
    return sorted[Math.ceil(sorted.length * 0.99) - 1] ?? Infinity;
  }

  start() {
    this.#timer = setInterval(() => this.#ask(), INTERVAL_MS);
  }

  stop() {
    clearInterval(this.#timer);
  }

  close() {
    this.stop();
    this.socket.disconnect();
    return this.gd.close();
  }

  async #ask() {
    const askedAt = performance.now();
    this.unanswered++;
    await this.gd.emitWithAck("echo").catch(({ code }) => this.failures.add(code));
    this.unanswered--;
    this.#roundTripsMs.push(performance.now() - askedAt);
  }
}
