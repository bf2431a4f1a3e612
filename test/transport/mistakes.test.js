import { describe, expect } from "vitest";
import { codes, collect, echo, failureOf, range, reconnect, roundTrip, test, thrownBy, until } from "./fixture.js";

const QUICK = { handshakeTimeoutMs: 30, stallWarningMs: 90 };

describe("a handler that fails", () => {
  test("is warned of once with its stack, unless the error has a code", async ({ rig }) => {
    const { client, server } = await rig.connected();
    server.handle("bug", (data) => data.a.b).handle("late", async (data) => data.a.b);
    server.handle("coded", () => Promise.reject(Object.assign(new Error("no"), { code: 403 })));
    server.handle("reply", () => Symbol());
    for (const event of ["bug", "bug", "late", "coded", "reply"]) await failureOf(client.emitWithAck(event, {}));
    const { warning } = server.heard;
    expect(warning).toMatchObject(["bug", "late", "reply"].map((event) => ({ code: "HANDLER_FAILED", event })));
    expect(warning[0].cause).toBeInstanceOf(TypeError);
    expect(warning[0].message).toContain("mistakes.test.js");
  });

  test("does not have a secret quoted", async ({ rig }) => {
    const { client, server } = await rig.connected();
    server.handle("login", (data) => Promise.reject(new Error(`bad\n    at ${data}`)));
    await failureOf(client.emitWithAck("login", "hunter2", { secret: true }));
    const [{ message, stack, cause }] = server.heard.warning;
    expect([message, stack, cause].join()).not.toContain("hunter2");
    expect(message).toContain("mistakes.test.js");
  });

  test("does not have a secret quoted from a stack that is older than the error's message", async ({ rig }) => {
    const { client, server } = await rig.connected();
    server.handle("login", (data) => {
      const error = new Error(`No answer from ann:${data}@db:5432`);
      expect(error.stack).toContain(data);
      throw Object.assign(error, { message: "The login failed" });
    });
    await failureOf(client.emitWithAck("login", "hunter2", { secret: true }));
    expect(server.heard.warning[0].message).not.toContain("hunter2");
  });
});

test("exposeError also covers a listener that rejects after the message has come again", async ({ rig }) => {
  const pair = await rig.connected({ server: { exposeError: () => false } });
  const got = collect(pair.server, "slow");
  const failure = failureOf(pair.client.emitWithAck("slow"));
  await until(() => got.length === 1);
  await reconnect(pair);
  await until(() => got.length === 2);
  got[0].ack.reject(new Error("db password"));
  expect((await failure).cause.message).toBe("the reason was withheld");
});

test("exposeError decides what the sender reads, of handlers, listeners and checks", async ({ rig }) => {
  const choices = { own: true, none: false, text: "Sorry", coded: { message: "Busy", code: 503 } };
  const exposeError = (_, { event }) => (event === "broken" ? choices.no.such : choices[event]);
  const { client, server } = await rig.connected({ server: { exposeError } });
  const error = Object.assign(new Error("db password"), { code: "E_DB" });
  for (const event of ["own", "none", "broken"]) server.handle(event, () => Promise.reject(error));
  server.on("text", (_, ack) => ack.reject(error));
  server.use(([event], next) => next(event === "coded" && error));
  const read = [];
  for (const event of [...Object.keys(choices), "broken"]) {
    const { cause } = await failureOf(client.emitWithAck(event));
    read.push([cause.message, cause.code]);
  }
  const withheld = ["the reason was withheld", undefined];
  expect(read).toEqual([["db password", "E_DB"], withheld, ["Sorry", undefined], ["Busy", 503], withheld]);
  expect(codes(server.heard.error)).toEqual(["LISTENER_FAILED"]);
  expect(thrownBy(() => rig.wrap(null, { exposeError: true })).code).toBe("INVALID_ARGUMENT");
});

test("a plain message for a handler is warned of once, on either side, unless the socket hears it", async ({ rig }) => {
  const pair = await rig.connected();
  const { client, server, socket, io } = pair;
  const got = [echo(server, "up"), echo(server, "heard"), echo(client, "down")];
  server.socket().on("heard", () => {});
  for (const n of range(20)) socket.emit("up", n).emit("heard", n);
  io.emit("down", new Uint8Array(1));
  await roundTrip(pair);
  expect(got.flat()).toEqual([]);
  expect(server.heard.warning).toMatchObject([{ code: "PLAIN_MESSAGE", event: "up" }]);
  expect(client.heard.warning).toMatchObject([{ code: "PLAIN_MESSAGE", event: "down" }]);
});

test("an extra argument is warned of once for each call and event, and the message still goes", async ({ rig }) => {
  const { client, server } = await rig.connected();
  server.on("x", (_, ack) => ack(null, 7)).on("no", (_, ack) => ack.reject("a", "b"));
  const got = echo(server, "y");
  for (const n of range(2)) {
    client.emit("y", n, false).emit("y", n, undefined, undefined).send("text", undefined, 3);
    await client.enqueue("y", n, {}, 3);
    expect(await client.emitWithAck("x", n, {}, 3)).toBe(null);
    await failureOf(client.emitWithAck("no"));
  }
  const calls = ({ heard }) => heard.warning.map(({ code, message }) => `${code} ${message.split("(")[0]}`);
  expect(calls(client)).toEqual(["emit", "send", "enqueue", "emitWithAck"].map((call) => `EXTRA_ARGUMENTS ${call}`));
  expect(calls(server)).toEqual(["EXTRA_ARGUMENTS ack", "EXTRA_ARGUMENTS ack.reject"]);
  expect(got).toHaveLength(6);
});

describe("a wrapper on one side only", () => {
  test.for(["auto", 1, 2])("is warned of on a client with protocol %s", async (protocol, { rig }) => {
    const { dial } = await rig.network();
    const client = rig.wrap(dial(), { ...QUICK, protocol }).emit("order", 1);
    await until(() => client.heard.warning.length);
    expect(codes(client.heard.warning)).toEqual(["NO_WRAPPER"]);
  });

  test("is warned of on a server that hears plain messages, and not for a quiet 1.x client", async ({ rig }) => {
    const { io, dial } = await rig.network();
    const servers = [];
    io.on("connection", (socket) => servers.push(rig.wrap(socket, QUICK).on("order", () => {})));
    dial();
    await until(() => servers[0]?.stats().protocol === 1);
    dial().emit("order", 1);
    await until(() => servers[1]?.heard.warning.length);
    expect(servers.map(({ heard }) => codes(heard.warning))).toEqual([[], ["NO_WRAPPER"]]);
  });
});

test("a displaced wrapper says what it holds, then or later", async ({ rig }) => {
  const socket = (await rig.network()).dial();
  const holding = rig.wrap(socket).emit("note", 1).emit("note", 2);
  const empty = rig.wrap(socket);
  rig.wrap(socket);
  expect(holding.heard.warning[0].message).toContain("still holds 2 messages");
  expect(empty.heard.warning[0].message).not.toContain("holds");
  empty.emit("note", 3);
  await until(() => empty.heard.warning.length === 2);
  expect(empty.heard.warning[1].message).toContain("still holds 1 message,");
});
