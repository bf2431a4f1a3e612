import { SocketGD, SocketGDError } from "socketgd";
import { describe, expect } from "vitest";
import { codes, echo, failureOf, roundTrip, test, thrownBy, until } from "./fixture.js";

const noop = () => {};
const cycle = {};
cycle.self = cycle;

describe.concurrent("bad input", () => {
  test("a wrong argument is refused in the call, and the stream goes on", async ({ rig }) => {
    const pair = await rig.pair();
    const gd = pair.client;
    const options = [{ windowMesages: 1 }, { windowMessages: 0 }, { windowBytes: "1" }, { maxAttempts: 1.5 }, [], true];
    options.push({ ackMode: "x" }, { protocol: 3 }, { store: {} }, { name: "" }, { lastAcked: -2 }, { clock: {} });
    const calls = [
      ...options.map((each) => () => new SocketGD(null, each)),
      () => new SocketGD("http://127.0.0.1"),
      () => gd.setSocket({}),
      () => gd.setSocket(pair.io),
      () => gd.emit(),
      () => gd.emit({}),
      () => gd.emit("x".repeat(2000)),
      () => gd.emit("n", 1, 2),
      () => gd.emit("n", 1, 0),
      () => gd.emit("n", 1, undefined, 3),
      () => gd.on("n"),
      () => gd.handle("n", "handler"),
      () => gd.handle("n", noop, { concurrency: 0 }),
      () => gd.use(),
      () => gd.observe(),
      () => gd.setId(-1),
      () => gd.setLastAcked("many"),
      () => gd.events.on("undelivered", noop),
    ];
    for (const call of calls) {
      expect(thrownBy(call), String(call)).toBeInstanceOf(SocketGDError);
      expect(thrownBy(call).code, String(call)).toBe("INVALID_ARGUMENT");
    }
    for (const each of [
      { ttlMs: 0 },
      { ttlMs: NaN },
      { ttl: 1 },
      { signal: {} },
      { headers: { n: 1 } },
      { secret: 1 },
      noop,
    ]) {
      expect((await failureOf(gd.enqueue("n", 1, each))).code).toBe("INVALID_ARGUMENT");
    }
    expect(gd.id()).toBe(0);
    await roundTrip(pair);
  });

  test("reserved event names are refused", ({ rig }) => {
    const gd = rig.wrap();
    const names = ["connect", "connect_error", "disconnect", "disconnecting", "newListener", "removeListener"];
    for (const name of [...names, "socketgd", "socketgd_ack"]) {
      expect(codes([thrownBy(() => gd.emit(name)), thrownBy(() => gd.handle(name, noop))])).toEqual(
        Array(2).fill("RESERVED_EVENT"),
      );
    }
  });

  test.for([
    [4, 2],
    [2, 2],
    [4, 1],
  ])("odd event names are ordinary on socket.io %i, protocol %i", async ([version, protocol], { rig }) => {
    const { client, server } = await rig.pair({ version, both: { protocol } });
    const names = [
      "__proto__",
      "constructor",
      "toString",
      "hasOwnProperty",
      "",
      "a:b",
      "событие 🎉",
      "socketgd2",
      7,
      "error",
      "ping",
    ];
    for (const [from, to] of [
      [client, server],
      [server, client],
    ]) {
      for (const name of names) to.handle(name, (data) => [name, data]);
      for (const name of names) expect(await from.emitWithAck(name, 1)).toEqual([name, 1]);
    }
  });

  const BAD_FRAMES = {
    "a number": 7,
    "an object": { type: 1 },
    nothing: undefined,
    "text that is not base64": "not base64!",
    "no bytes": Buffer.alloc(0),
    "a huge declared length": Buffer.from("ddffffffff", "hex"),
    "an unknown type": Buffer.from("dd000000019109", "hex"),
    "a record extension": Buffer.from("dd00000001d4724091a16101", "hex"),
    "deep nesting": Buffer.concat([Buffer.from("dd00000001", "hex"), Buffer.alloc(50_000, 0x91), Buffer.of(1)]),
  };
  test.for(Object.keys(BAD_FRAMES))(
    "a frame of %s closes that connection, and loses nothing",
    async (name, { rig }) => {
      const { client, server, proxy } = await rig.connected();
      const got = echo(server, "n");
      for (const [n, from, to] of [
        [0, client, server],
        [1, server, client],
      ]) {
        from.socket().emit("socketgd", BAD_FRAMES[name]);
        await until(() => to.heard.error.length > 0);
        expect(to.heard.error).toMatchObject([{ code: "BAD_FRAME", message: expect.stringMatching(/malformed: \w/) }]);
        expect([await client.emitWithAck("n", n), proxy.connections]).toEqual([n, n + 2]);
      }
      expect(got).toEqual([0, 1]);
    },
  );
});

describe.concurrent("payloads", () => {
  test("what survives socket.io arrives the same", async ({ rig }) => {
    const { client, server, socket } = await rig.connected();
    echo(server, "n");
    server.socket().on("plain", (data, reply) => reply(data));
    class Point {
      x = 1;
    }
    const values = [
      null,
      false,
      0,
      -1.5,
      2 ** 53,
      "",
      "é🎉\0",
      "\ud800",
      "\ufeffmark",
      [],
      { a: undefined },
      new Point(),
    ];
    values.push(
      { toJSON: () => ({ as: "json" }) },
      { inner: new URL("http://127.0.0.1/") },
      Object(5),
      Object.create(null),
    );
    values.push(JSON.parse('{"__proto__":{"a":1},"constructor":2}'), { socketgd: 0, msg: 1 }, "socketgd:0:text");
    values.push(Object.fromEntries(Array.from({ length: 66_000 }, (_, n) => [n, 0])));
    for (const value of values) {
      const [ours, theirs] = [await client.emitWithAck("n", value), await socket.emitWithAck("plain", value)];
      expect(JSON.stringify(ours)).toBe(JSON.stringify(theirs));
      expect(typeof ours).toBe(typeof theirs);
    }
    expect({}.a).toBeUndefined();
  });

  test("binary, Date and BigInt arrive, as they were in the call", async ({ rig }) => {
    const { client, server } = await rig.pair();
    echo(server, "n");
    const make = () => ({
      at: new Date(1e12),
      small: 1n,
      odd: [NaN, Infinity, undefined],
      big: -(2n ** 100n),
      files: Array(20).fill(Buffer.of(1, 2)),
    });
    const data = make();
    const reply = client.emitWithAck("n", data);
    data.at.setTime(0);
    data.files[0].fill(0);
    data.small = 2n;
    expect(await reply).toEqual(make());
  });

  test("what cannot be carried is refused in the call", async ({ rig }) => {
    const pair = await rig.pair();
    const broken = { toJSON: () => JSON.parse("{") };
    for (const value of [
      cycle,
      new Map([[1, 2]]),
      new Set(),
      new Error("x"),
      { noop },
      [Symbol()],
      Promise.resolve(),
      broken,
    ]) {
      expect(thrownBy(() => pair.client.emit("n", value))).toMatchObject({ code: "UNENCODABLE", delivered: "no" });
    }
    pair.server.handle("n", () => cycle);
    expect((await failureOf(pair.client.emitWithAck("n"))).cause.code).toBe("UNENCODABLE");
    await roundTrip(pair);
    expect(pair.server.lastAcked()).toBe(2);
  });
});
