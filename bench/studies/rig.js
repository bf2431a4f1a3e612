// A hub in this process, for the studies that look at it from the inside.
import { MemoryStore } from "socketgd";
import { RedisStore } from "socketgd/redis";
import { createHub } from "socketgd/server";
import { startSocketServer } from "../contenders/sockets.js";

let rigs = 0;

export const storeKinds = ({ redisUrl }) => (redisUrl ? ["memory", "Redis"] : ["memory"]);

export async function startRig(kind, { redisUrl, prefix = `rig-${rigs++}` }, hubOptions) {
  const store = kind === "Redis" ? new RedisStore(redisUrl, { prefix }) : new MemoryStore();
  const { io, port } = await startSocketServer();
  const hub = createHub(io, { store, ...hubOptions });
  async function stop() {
    await hub.close();
    await Promise.all([io.close(), store.close()]);
  }
  return { hub, store, port, stop };
}
