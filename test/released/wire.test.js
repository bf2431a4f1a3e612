import { describe, expect, test } from "vitest";
import { failureOf, range, record, startServer } from "../hub/rig.js";
import { until } from "../support/wait.js";
import { BOTH_WAYS, closedAfterTest, codeOf, noticesOf, proxyTo, startClientOf, startNodeOf } from "./rig.js";
import { describeWithReleased } from "./suite.js";

/** One cut a round: as the first connection opens, among small messages, and inside a large one in each direction. */
const CUTS = [
  [400, "down"],
  [3000, "up"],
  [1_050_000, "down"],
  [1_050_000, "up"],
];
const MESSAGES_PER_ROUND = 25;
/** These are too large for one socket.io packet, and so travel in fragments. */
const LARGE = [62, 87];

const payloadOf = (n) => ({
  n,
  at: new Date(n),
  big: 2n ** 70n,
  text: `\u00e9\ud800${n}`,
  bytes: Buffer.alloc(LARGE.includes(n) ? 1_100_000 : 200, n),
});

function answerOn(gd, handled) {
  gd.handle("note", (data, info) => {
    const { bytes, ...rest } = payloadOf(data.n);
    expect({ ...data, bytes: bytes.equals(data.bytes) }).toEqual({ ...rest, bytes: true });
    handled.push(data.n);
    return { got: data.n, trace: info.headers.trace };
  });
  gd.handle("refuse", () => Promise.reject(Object.assign(new Error("No stock."), { code: "SOLD_OUT" })));
}

/** Each starts a server, and gives it with `sender`, which reaches the client. */
const SERVERS = {
  async SocketGD(code, options, handled) {
    const server = await startServer();
    const gd = closedAfterTest(new code.SocketGD(null, options));
    answerOn(gd, handled);
    server.io.on("connection", (socket) => gd.setSocket(socket));
    return { ...server, sender: gd, seen: record(gd.events) };
  },
  async hub(code, options, handled) {
    const node = await startNodeOf(code, options);
    node.hub.on("peer", (peer) => answerOn(peer, handled));
    return { ...node, sender: node.hub.to("ann") };
  },
};

describeWithReleased("the released wire", () => {
  describe.each(BOTH_WAYS)("a %s client and a %s", (clientVersion, serverVersion) => {
    const cases = Object.keys(SERVERS).flatMap((kind) => [
      [kind, "without stores"],
      [kind, "with stores"],
    ]);

    test.each(cases)("%s, %s: messages and replies cross cuts once each, in order", async (kind, stores) => {
      const [clientCode, serverCode] = await Promise.all([clientVersion, serverVersion].map(codeOf));
      const optionsFor = (code) => (stores === "with stores" ? { store: new code.MemoryStore() } : {});
      const [atServer, atClient] = [[], []];
      const server = await SERVERS[kind](serverCode, optionsFor(serverCode), atServer);
      const proxy = await proxyTo(server);
      const client = startClientOf(clientCode, proxy, "ann", optionsFor(clientCode));
      answerOn(client.gd, atClient);
      const senders = [client.gd, server.sender];

      for (const [round, cut] of CUTS.entries()) {
        void proxy.cutAfter(...cut);
        const numbers = range(MESSAGES_PER_ROUND, round * MESSAGES_PER_ROUND);
        const send = (sender, n) => sender.emitWithAck("note", payloadOf(n), { headers: { trace: `t${n}` } });
        const replies = await Promise.all(senders.flatMap((sender) => numbers.map((n) => send(sender, n))));
        expect(replies).toEqual([...numbers, ...numbers].map((n) => ({ got: n, trace: `t${n}` })));
      }
      await until(() => client.gd.stats().pending === 0);

      expect(proxy.cuts).toBe(CUTS.length);
      expect(client.gd.stats().protocol).toBe(2);
      expect(atServer).toEqual(range(CUTS.length * MESSAGES_PER_ROUND));
      expect(atClient).toEqual(range(CUTS.length * MESSAGES_PER_ROUND));
      expect([...noticesOf(client), ...noticesOf(server)]).toEqual([]);

      for (const sender of senders) {
        const rejection = { code: "REJECTED", cause: { message: "No stock.", code: "SOLD_OUT" } };
        expect(await failureOf(sender.emitWithAck("refuse"))).toMatchObject(rejection);
      }
    });

    test("hub: a message that its sender gave up holds up none behind it, in either direction", async () => {
      const [clientCode, serverCode] = await Promise.all([clientVersion, serverVersion].map(codeOf));
      const [atServer, atClient] = [[], []];
      const node = await SERVERS.hub(serverCode, {}, atServer);
      const proxy = await proxyTo(node);
      const client = startClientOf(clientCode, proxy, "ann");
      answerOn(client.gd, atClient);
      const send = (sender, n, options) =>
        sender.emitWithAck("note", payloadOf(n), { headers: { trace: "" }, ...options });
      await send(client.gd, 0);
      const senders = [client.gd, ...node.hub.peers()];
      await send(senders[1], 0);

      proxy.blackhole();
      const failures = await Promise.all(senders.map((sender) => failureOf(send(sender, 1, { ttlMs: 50 }))));
      expect(failures.map(({ code }) => code)).toEqual(["EXPIRED", "EXPIRED"]);
      proxy.cut();
      await Promise.all(senders.map((sender) => send(sender, 2)));
      expect({ atServer, atClient }).toEqual({ atServer: [0, 2], atClient: [0, 2] });
    });
  });
});
