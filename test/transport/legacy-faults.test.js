import { expect } from "vitest";
import { codes, collect, range, test, until } from "./fixture.js";
import { OldPeer } from "./old-peer.js";

async function oldClient(rig, options) {
  const { io, dial } = await rig.network();
  const server = rig.wrap(null, { handshakeTimeoutMs: 50, ...options });
  io.on("connection", (socket) => server.setSocket(socket));
  return { server, dial, old: new OldPeer(dial()) };
}

const ask = (old, event, data) => new Promise((resolve) => old.emit(event, data, resolve));

test("a reloaded 1.x page is told from a resend by its messages, which get new keys", async ({ rig }) => {
  const { server, old, dial } = await oldClient(rig);
  const keys = [];
  server.handle("n", (data, info) => (keys.push(info.key), `got ${data}`));
  for (const n of range(3)) await ask(old, "n", `first ${n}`);
  old.socket.disconnect();
  const reloaded = new OldPeer(dial());
  const replies = await Promise.all(range(3).map((n) => ask(reloaded, "n", `second ${n}`)));
  expect(replies).toEqual(["got second 0", "got second 1", "got second 2"]);
  expect([new Set(keys).size, server.heard.reset]).toMatchObject([6, [{ reason: "peer-restarted" }]]);
});

test("replies that wait for an earlier message do not keep it from being delivered", async ({ rig }) => {
  const { server, old } = await oldClient(rig, { maxStoredReplies: 3 });
  let finishFirst;
  server.handle("slow", (n) => n || new Promise((resolve) => (finishFirst = resolve)), { concurrency: 1 });
  server.handle("quick", (n) => n);
  const replies = Promise.all(range(8).map((n) => ask(old, n < 2 ? "slow" : "quick", n)));
  await until(() => server.stats().delivered === 4);
  finishFirst(0);
  expect(await replies).toEqual(range(8));
});

test("a 1.x ack that nests too deep closes its connection", async ({ rig }) => {
  const { server, old } = await oldClient(rig);
  collect(server, "n");
  const data = range(1100).reduce((inner) => [inner], 0);
  old.socket.emit("socketgd_ack", { id: 0, data });
  await until(() => server.heard.error.length > 0);
  expect(codes(server.heard.error)).toEqual(["BAD_FRAME"]);
});
