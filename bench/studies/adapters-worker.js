// The hub of the adapters' studies.
import { createEventLog } from "socketgd/event-log";
import { createReceipts } from "socketgd/receipts";
import { serveCalls } from "../remote.js";
import { FLOORS } from "./adapters-floors.js";
import { startRig } from "./rig.js";

let adapter;
let queue;
const floorWork = new Set();

serveCalls({
  async start({ log: kind, level = "minimum", receipts: receiver, floor, redisUrl, logUrl }) {
    const identify = (socket) => socket.handshake.auth.name;
    // Each hub has a process of its own, and they share one Redis.
    const { hub, store, port } = await startRig("Redis", { redisUrl, prefix: `hub-${process.pid}` }, { identify });
    const step = floor && FLOORS[floor]({ hub, store, logUrl });
    hub.on("peer", (peer) => peer.handle("message", () => void (step && floorWork.add(step(peer.name)))));
    if (kind) {
      const sink = kind === "function" ? { destination() {} } : { contract: kind, destination: { url: logUrl } };
      adapter = createEventLog(hub, { sinks: [{ name: "sink", level, ...sink }] });
      queue = adapter.queue("sink");
    } else if (receiver) {
      const options = receiver === "destination" ? { events: { message: ["application"] }, destination() {} } : {};
      adapter = createReceipts(hub, options);
      queue = adapter.queue(receiver);
    }
    return port;
  },
  /** Resolves with the count of records delivered so far. */
  async drain() {
    await Promise.all([adapter?.drained(), ...floorWork]);
    floorWork.clear();
    return (await queue?.stats())?.delivered;
  },
  cpuMicroseconds() {
    const { user, system } = process.cpuUsage();
    return user + system;
  },
});
