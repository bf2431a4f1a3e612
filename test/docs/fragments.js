// Runs the samples that are parts of a program, against a real server and real clients.
import { createServer } from "node:http";
import { Server } from "socket.io";
import { io as connect } from "socket.io-client";
import * as client from "socketgd";
import * as server from "socketgd/server";
import { onTestFinished } from "vitest";
import { listen } from "../support/ports.js";

const AsyncFunction = (async () => {}).constructor;

export function verify(token) {
  if (!token?.startsWith("token of ")) throw new Error("Unknown token");
  return token.slice("token of ".length);
}

export async function startSite() {
  const http = createServer();
  const io = new Server(http);
  const url = `http://127.0.0.1:${await listen(http)}`;
  const [hubs, sockets, clients] = [[], [], []];
  /** The arguments of each `console.log` in a sample, and the code of each warning of a hub. */
  const [logged, warnings] = [[], []];
  onTestFinished(async () => {
    await Promise.all(clients.map((gd) => gd.close()));
    for (const socket of sockets) socket.disconnect();
    await Promise.all(hubs.map((hub) => hub.close()));
    await io.close();
  });

  function createHub(...args) {
    const hub = server.createHub(...args);
    hub.on("warning", ({ code }) => warnings.push(code)).on("undeliverable", () => {});
    hubs.push(hub);
    return hub;
  }

  function socketOf(user) {
    const auth = { token: `token of ${user}` };
    const socket = connect(url, { auth, forceNew: true, transports: ["websocket"], reconnectionDelay: 20 });
    sockets.push(socket);
    return socket;
  }

  return {
    io,
    logged,
    warnings,
    socketOf,
    hub: (options) => createHub(io, { identify: (socket) => verify(socket.handshake.auth.token), ...options }),

    /** A client that notes `[event, data]` in `got` for each of `events`, and replies with its user's name. */
    client(user, events = [], options = {}) {
      const socket = socketOf(user);
      const gd = new client.SocketGD(socket, options);
      const [got, errors] = [[], []];
      for (const event of events) gd.handle(event, (data) => got.push([event, data]) && user);
      for (const event of ["error", "undeliverable", "superseded"])
        gd.events.on(event, ({ code }) => errors.push(code));
      clients.push(gd);
      return { gd, socket, got, errors };
    },

    /** Runs a sample with `given` as variables, and resolves with the constants that it declares. */
    run(sample, given = {}) {
      const code = sample().replace(/^import (\{.*\}) from (".*");$/gm, "const $1 = modules[$2];");
      const declared = [...code.matchAll(/^(?:const|async function) (\w+)/gm)].map(([, name]) => name);
      const modules = { socketgd: client, "socketgd/server": { ...server, createHub } };
      const console = { log: (...args) => logged.push(args) };
      const scope = { modules, io, createHub, verify, console, ...given };
      return new AsyncFunction(...Object.keys(scope), `{${code}\nreturn { ${declared} };}`)(...Object.values(scope));
    },
  };
}
