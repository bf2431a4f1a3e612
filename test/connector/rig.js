import { createServer } from "node:http";
import { createServer as createSecureServer } from "node:https";
import { Server } from "socket.io";
import { io as connect } from "socket.io-client";
import { SocketGD } from "socketgd";
import { ConnectorBackend, ConnectorController } from "socketgd/connector";
import { createHub } from "socketgd/server";
import { onTestFinished } from "vitest";
import { listen } from "../support/ports.js";

export const ID = "acme";

export const record = (id, amount = 10) => ({
  schemaId: "expense",
  public: { title: `Trip ${id}`, amount },
  private: { id, approver: "manager@example.com" },
});

export const failureOf = (promise) =>
  promise.then(
    () => Promise.reject(new Error("It was expected to fail.")),
    (error) => error,
  );

export function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return Object.assign(opened, { open });
}

/** A BL over a map. `calls` lists the names of the methods that were called. */
export function makeBl(count, overrides = {}) {
  const source = new Map(Array.from({ length: count }, (_, n) => [`E-${n}`, record(`E-${n}`)]));
  const decide = ({ approval }) => void source.delete(approval.private.id);
  const methods = {
    init() {},
    stop() {},
    fetch: () => [...source.values()],
    getApproval: (approval) => source.get(approval.private.id) ?? null,
    approve: decide,
    reject: decide,
    downloadAttachment: () => Uint8Array.of(1, 2, 3),
    ...overrides,
  };
  const bl = { source, calls: [], ...methods };
  for (const [name, method] of Object.entries(methods)) {
    if (typeof method === "function") bl[name] = (...args) => (bl.calls.push(name), method.apply(bl, args));
  }
  return bl;
}

export async function startBackend({ hub: hubOptions, tls, ...options } = {}) {
  const http = tls ? createSecureServer(tls) : createServer();
  const port = await listen(http);
  const io = new Server(http);
  const hub = createHub(io, { identify: (socket) => socket.handshake.auth.connectorId, ...hubOptions });
  const backend = new ConnectorBackend(hub, options);
  onTestFinished(async () => {
    backend.close();
    await hub.close();
    await io.close();
  });
  /** Resolves with the sync's result, its `bulks`, and their `approvals`. */
  const sync = async (known = [], more = {}) => {
    const bulks = [];
    const result = await backend.sync(ID, { known, onBulk: (bulk) => void bulks.push(bulk), ...more });
    return { ...result, bulks, approvals: bulks.flat() };
  };
  return { hub, backend, port, sync };
}

export async function startController(port, connector, { id = ID, store, settings, config, ...options } = {}) {
  const socket = connect(`http://127.0.0.1:${port}`, {
    auth: { connectorId: id },
    forceNew: true,
    reconnectionDelay: 20,
  });
  const channel = new SocketGD(socket, { store });
  const logs = [];
  const write = (...args) => logs.push(args);
  const logger = { debug: write, info: write, warn: write, error: write };
  const whole = { controllerConfig: settings, ...config };
  const controller = new ConnectorController({ connector, channel, logger, config: whole, ...options });
  const events = [];
  controller.observe((event) => events.push(event));
  onTestFinished(async () => {
    await controller.stop();
    await channel.close();
  });
  await controller.start();
  return { controller, channel, socket, logs, events };
}

export async function startPair(bl, { backend, ...options } = {}) {
  const near = await startBackend(backend);
  return { ...near, ...(await startController(near.port, bl, options)) };
}

/** As a backend would store them. */
export const stored = (approvals) => approvals.map((approval, n) => ({ ...approval, id: `uuid-${n}`, syncver: 7 }));
