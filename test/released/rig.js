// Clients and hubs of either version, which end with the test.
import { MemoryStore, SocketGD } from "socketgd";
import { FileStore } from "socketgd/file";
import { RedisStore } from "socketgd/redis";
import { createHub } from "socketgd/server";
import { onTestFinished } from "vitest";
import { openSocket, record, startServer } from "../hub/rig.js";
import { startProxy } from "../support/proxy.js";
import { loadReleased } from "../support/released.js";

const current = { SocketGD, MemoryStore, FileStore, RedisStore, createHub };

/** Each way in which the two versions can meet. */
export const BOTH_WAYS = [
  ["released", "current"],
  ["current", "released"],
];

export const codeOf = async (version) => (version === "released" ? loadReleased() : current);

export function closedAfterTest(thing) {
  onTestFinished(() => thing.close());
  return thing;
}

export const proxyTo = async (server) => closedAfterTest(await startProxy(server.port));

/** A node that names each peer after `auth.user`. */
export async function startNodeOf(code, options) {
  const server = await startServer();
  const identify = (socket) => socket.handshake.auth.user;
  const hub = closedAfterTest(code.createHub(server.io, { identify, ...options }));
  return { ...server, hub, seen: record(hub) };
}

export function startClientOf(code, target, user, options) {
  const gd = closedAfterTest(new code.SocketGD(openSocket(target, user), options));
  return { gd, seen: record(gd.events) };
}

/** What a node or client has raised, as "event CODE". */
export const noticesOf = ({ seen }) =>
  Object.entries(seen).flatMap(([event, calls]) => calls.map(([error]) => `${event} ${error.code}`));
