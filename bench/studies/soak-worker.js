import { setTimeout as sleep } from "node:timers/promises";
import { SocketGD } from "socketgd";
import { startProxy } from "../../test/support/proxy.js";
import { connectSocket } from "../contenders/sockets.js";
import { smallObject } from "../load.js";
import { heapBytes, serveCalls } from "../remote.js";
import { startRig } from "./rig.js";

const CLIENTS = 20;
const IN_FLIGHT = 20;
const PAUSE_MS = 20;

const lanes = [];
let running = true;
let sent = 0;
let handled = 0;
let proxy;

async function answer({ n }) {
  handled++;
  return n;
}

async function keepSending(target) {
  while (running) {
    const n = sent++;
    if ((await target.emitWithAck("message", smallObject(n))) !== n) throw new Error(`Wrong reply to ${n}.`);
    await sleep(PAUSE_MS);
  }
}

const sendFrom = (target) => lanes.push(...Array.from({ length: IN_FLIGHT }, () => keepSending(target)));

serveCalls({
  async start({ redisUrl }) {
    const { hub, port } = await startRig(redisUrl ? "Redis" : "memory", { redisUrl });
    hub.on("peer", (peer) => sendFrom(hub.to(peer.handle("message", answer).name)));
    proxy = await startProxy(port);
    for (let nth = 0; nth < CLIENTS; nth++) {
      const socket = await connectSocket(proxy.port, { reconnectionDelay: 20, reconnectionDelayMax: 50 });
      sendFrom(new SocketGD(socket).handle("message", answer));
    }
    setInterval(() => running && proxy.cut(), 500);
  },

  sampleAfter: (delayMs) => sleep(delayMs).then(heapBytes),

  async finish() {
    running = false;
    await Promise.all(lanes);
    if (handled !== sent) throw new Error(`${sent} messages were sent, and ${handled} handled.`);
    return { "messages, each handled once": sent, cuts: proxy.cuts };
  },
});
