import { setTimeout as sleep } from "node:timers/promises";
import { SocketGD } from "socketgd";
import { connectSocket } from "../contenders/sockets.js";
import { smallObject } from "../load.js";
import { startRig } from "./rig.js";

const PEERS = 2000;
const QUIET_MS = 20_000;
const BUSY_ROUNDS = 20;

export async function idle(options) {
  const { redis } = options;
  if (!redis) return { title: "Redis cost per peer", figures: { "needs redis-server": 0 } };
  const info = async (field) => Number((await redis.command("info")).match(new RegExp(`^${field}:(.+)`, "m"))[1]);
  const cpuSeconds = async () => (await info("used_cpu_sys")) + (await info("used_cpu_user"));
  const { hub, port, stop } = await startRig("Redis", options);
  hub.on("peer", (peer) => peer.handle("message", () => undefined));
  const emptyBytes = await info("used_memory");
  const clients = [];
  while (clients.length < PEERS) {
    clients.push(new SocketGD(await connectSocket(port)).handle("message", () => undefined));
  }
  const everyClientSends = () => Promise.all(clients.map((gd, n) => gd.emitWithAck("message", smallObject(n))));
  const hubSendsToEach = () =>
    Promise.all(hub.peers().map(({ name }, n) => hub.to(name).emitWithAck("message", smallObject(n))));
  await everyClientSends();
  await sleep(2000);

  const figures = { "Redis memory per connected peer, bytes": ((await info("used_memory")) - emptyBytes) / PEERS };
  const commands = await info("total_commands_processed");
  await sleep(QUIET_MS);
  figures["Redis commands in 20 idle seconds, for all peers and this count"] =
    (await info("total_commands_processed")) - commands;

  for (const [label, send] of Object.entries({ "client to hub": everyClientSends, "hub to client": hubSendsToEach })) {
    const before = await cpuSeconds();
    for (let round = 0; round < BUSY_ROUNDS; round++) await send();
    figures[`Redis CPU per lone message, ${label}, µs`] = (((await cpuSeconds()) - before) * 1e6) / PEERS / BUSY_ROUNDS;
  }
  await Promise.all(clients.map((gd) => gd.close()));
  await stop();
  return { title: "Redis cost per peer, at 2,000 peers", figures };
}
