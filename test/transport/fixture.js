// A real socket.io server and client with a faulty proxy between them, taken down when the test ends.
import { createServer } from "node:http";
import { Server } from "socket.io";
import { io as connect } from "socket.io-client";
import { io as connectV44 } from "socket.io-client-v4.4";
import connectV2 from "socket.io-client-v2";
import ServerV2 from "socket.io-v2";
import { SocketGD } from "socketgd";
import { test as base } from "vitest";
import { startChild } from "../support/child.js";
import { listen } from "../support/ports.js";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/wait.js";

export { until };
export const range = (count, from = 0) => Array.from({ length: count }, (_, index) => from + index);
export const codes = (errors) => errors.map(({ code }) => code);
export const failureOf = (promise) =>
  promise.then(
    (value) => Promise.reject(new Error(`Expected a failure, and got ${value}`)),
    (error) => error,
  );

export function thrownBy(call) {
  try {
    call();
  } catch (error) {
    return error;
  }
  throw new Error(`Expected a throw from ${call}`);
}

/** Collects an event's messages, and acks none. */
export function collect(gd, event) {
  const messages = [];
  gd.on(event, (data, ack, id, info) => void messages.push({ data, ack, id, info }));
  return messages;
}

/** Collects an event's payloads, and replies with each. */
export function echo(gd, event) {
  const payloads = [];
  gd.handle(event, (data) => (payloads.push(data), data));
  return payloads;
}

/** Two round trips: whatever either side could send before this has arrived after it. */
export async function roundTrip({ client, server }) {
  server.handle("round trip", () => {});
  await client.emitWithAck("round trip");
  await client.emitWithAck("round trip");
}

export async function reconnect({ proxy, socket }) {
  await until(() => socket.connected);
  const connected = new Promise((resolve) => socket.once("connect", resolve));
  let noticed = false;
  socket.once("disconnect", () => (noticed = true));
  // Polling does not notice a cut that falls between two requests.
  await until(() => noticed || void proxy.cut());
  await connected;
}

class Rig {
  #cleanups = [];

  /** A SocketGD whose `heard` holds what its `events` raised. */
  wrap(socket, options) {
    const gd = new SocketGD(socket, options);
    gd.heard = { undeliverable: [], reset: [], warning: [], error: [] };
    for (const [name, list] of Object.entries(gd.heard)) gd.events.on(name, (error) => list.push(error));
    this.#cleanups.push(() => gd.close());
    return gd;
  }

  async proxy(port) {
    const proxy = await startProxy(port);
    this.#cleanups.push(() => proxy.close());
    return proxy;
  }

  dial(url, { version = 4, ...options } = {}) {
    const quick = { reconnectionDelay: 5, reconnectionDelayMax: 20, forceNew: true, transports: ["websocket"] };
    const socket = ({ 2: connectV2, 4.4: connectV44 }[version] ?? connect)(url, { ...quick, ...options });
    this.#cleanups.push(() => socket.disconnect());
    return socket;
  }

  async network({ version = 4, ioOptions, socketOptions, namespace = "/" } = {}) {
    const http = createServer();
    const io = new (version === 2 ? ServerV2 : Server)(http, { serveClient: false, ...ioOptions });
    this.#cleanups.push(() => (io.close(), http.closeAllConnections()));
    const proxy = await this.proxy(await listen(http));
    const dial = (options) => this.dial(proxy.url + namespace, { version, ...socketOptions, ...options });
    return { io: io.of(namespace), proxy, dial };
  }

  /** `both`, `client` and `server` are SocketGD options; `prepare` sees each server socket first. */
  async pair({ both, client: clientOptions, server: serverOptions, prepare, ...options } = {}) {
    const network = await this.network(options);
    const server = this.wrap(null, { ...both, ...serverOptions });
    network.io.on("connection", (socket) => {
      prepare?.(socket);
      server.setSocket(socket);
    });
    const socket = network.dial();
    return { ...network, socket, server, client: this.wrap(socket, { ...both, ...clientOptions }) };
  }

  /** A pair that has shaken hands. */
  async connected(options) {
    const pair = await this.pair(options);
    await until(() => pair.client.stats().protocol === 2 && pair.server.stats().protocol === 2);
    return pair;
  }

  child(name, ...args) {
    const child = startChild(new URL(`programs/${name}.js`, import.meta.url), { args });
    this.#cleanups.push(() => child.kill());
    return child;
  }

  async close() {
    for (const cleanup of this.#cleanups.reverse()) await cleanup();
  }
}

export const test = base.extend({
  rig: async ({ task: _ }, use) => {
    const rig = new Rig();
    await use(rig);
    await rig.close();
  },
});
