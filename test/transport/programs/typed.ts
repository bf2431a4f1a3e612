// Never run: it has to compile, and each expected error has to be one.
import type { Server, Socket as ServerSocket } from "socket.io";
import type { Socket as ClientSocket } from "socket.io-client";
import { SocketGD } from "../../../src/index.js";
import { createHub, type Hub } from "../../../src/server/index.js";

interface Up {
  order: (data: { sku: string }, ack: (reply: { total: number }) => void) => void;
  count: (ack: (reply: number) => void) => void;
  note: (text: string) => void;
}
interface Down {
  price: (cents: number) => boolean;
}

export async function client(socket: ClientSocket<Down, Up>): Promise<number> {
  const gd = new SocketGD<Down, Up>(socket, { ackMode: "auto" });
  gd.emit("order", { sku: "a" }, (reply) => reply.total.toFixed());
  gd.emit("count", (reply) => reply.toFixed());
  gd.handle("price", async (cents, info) => cents > info.id);
  gd.on("disconnect", (reason: string) => reason);
  gd.events.on("undeliverable", (error, message) => [error.delivered, message.key]);
  // @ts-expect-error an unknown event
  gd.emit("other", 1);
  // @ts-expect-error an event of the other direction
  gd.emit("price", 1);
  // @ts-expect-error a wrong payload
  gd.emit("order", { sku: 1 });
  // @ts-expect-error a missing payload
  await gd.enqueue("note");
  // @ts-expect-error a wrong use of the reply
  (await gd.emitWithAck("count")).toUpperCase();
  // @ts-expect-error an unknown option
  await gd.enqueue("note", "a", { ttl: 1 });
  // @ts-expect-error an unknown transport event
  gd.events.on("lost", () => {});
  return (await gd.emitWithAck("order", { sku: "a" }, { ttlMs: 1 })).total;
}

export function server(socket: ServerSocket<Up, Down>): void {
  const gd = new SocketGD<Up, Down>(socket, 5);
  gd.on("order", (data, ack, id) => ack({ total: data.sku.length + id }));
  gd.on("note", (text, ack) => (text.trim() ? ack() : ack.reject(new Error("empty"))));
  // @ts-expect-error a wrong reply
  gd.on("order", (_data, ack) => ack({ total: "1" }));
  // @ts-expect-error a wrong return value
  gd.handle("count", () => "1");
  // @ts-expect-error a field that the payload lacks
  gd.handle("order", (data) => ({ total: data.price }));
}

export function untyped(socket: ClientSocket): void {
  const gd = new SocketGD(socket);
  gd.send("text", (reply) => reply).emit("any", { at: 1 }, (reply) => reply.field);
  gd.on("any", (data, ack, id, info) => ack([data.field, id, info.key]));
}

export async function outbox(socket: ServerSocket<Up, Down, never, { user: string }>): Promise<unknown[]> {
  const gd = new SocketGD<Down, Up, typeof socket>(socket, { exposeError: (error) => error.code === "PUBLIC" });
  const [message] = await gd.pending({ limit: 1 });
  const verdict: "no" | "unknown" | undefined = await gd.cancel(message.key);
  // @ts-expect-error a field that the socket's data lacks
  void gd.socket()?.data.role;
  // @ts-expect-error a payload that has not been narrowed by its event
  void message.data?.sku;
  const sku = message.event === "order" && message.data?.sku;
  return [verdict, sku, gd.socket()?.data.user, (await gd.deadLetters.list())[0].failedAt, (await gd.erase()).kept];
}

type UserSocket = ServerSocket<Up, Down, never, { user: string }>;

export function hubs(io: Server): void {
  const loose = createHub(io, { identify: (socket: UserSocket) => socket.data.user });
  loose.on("peer", (peer) => peer.socket().id);

  const hub: Hub<Up, Down, UserSocket> = createHub(io, { identify: (socket: UserSocket) => socket.data.user });
  hub.on("online", (peer) => peer.socket()?.data.user.trim());
  // @ts-expect-error a field that the socket's data lacks
  hub.on("offline", (peer) => peer.socket()?.data.role);
  void hub.all().except("ann").online().enqueue("price", 1);
  // @ts-expect-error a wrong payload
  void hub.in(["a", "b"]).enqueue("price", "1");
  // @ts-expect-error only one room can be joined
  void hub.in(["a", "b"]).add("ann");
}
