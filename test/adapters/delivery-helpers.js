import { createServer } from "node:http";
import { Server } from "socket.io";
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { createHub } from "socketgd/server";
import { onTestFinished } from "vitest";
import { listen } from "../support/ports.js";

export const QUICK = { minRetryDelayMs: 2, maxRetryDelayMs: 20, closeTimeoutMs: 0 };

export function closing(thing) {
  onTestFinished(() => thing.close());
  return thing;
}

/** A loopback HTTP server. `answer(request, response)` returns a status, `[status, body, headers]` or "hang". */
export async function endpoint(answer = () => 200, port = 0) {
  const requests = [];
  const server = createServer(async (incoming, response) => {
    const { method, url, headers } = incoming;
    const chunks = await incoming.toArray().catch(() => undefined);
    if (!chunks) return;
    const bytes = Buffer.concat(chunks);
    const text = bytes.toString();
    const json = headers["content-type"] === "application/json" && text ? JSON.parse(text) : undefined;
    const request = { method, url, headers, bytes, text, json, at: performance.now(), number: requests.length + 1 };
    requests.push(request);
    const result = await answer(request, response);
    if (result === "hang") return;
    const [status, body, own] = [result].flat();
    response.writeHead(status, own).end(body);
  });
  const url = `http://127.0.0.1:${await listen(server, port)}`;
  onTestFinished(() => server.close().closeAllConnections());
  return { url, requests };
}

export async function startHub(options) {
  const http = createServer();
  const server = new Server(http);
  const hub = createHub(server, { identify: (socket) => socket.handshake.auth.name, ...options });
  hub.on("undeliverable", () => {});
  const url = `http://127.0.0.1:${await listen(http)}`;
  onTestFinished(() => hub.close().then(() => server.close()));
  function connect(name, own, through = url) {
    const gd = new SocketGD(io(through, { auth: { name }, transports: ["websocket"], forceNew: true }), {
      name,
      ...own,
    });
    gd.events.on("undeliverable", () => {});
    return closing(gd);
  }
  return { hub, url, connect };
}

/** A store that answers late, and on which `fault(method, args)` can fail a call "before" or "after" it applies. */
export function faulty(store, fault) {
  return new Proxy(store, {
    get(target, method) {
      if (!/Rows$/.test(String(method))) return target[method]?.bind?.(target);
      return async (...args) => {
        const when = fault(method, args);
        const result = when === "before" ? undefined : await target[method](...args);
        if (when) throw new Error("the store is down");
        return result;
      };
    },
  });
}
