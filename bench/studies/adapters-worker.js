// The hub of the adapters' studies.
import { createEventLog } from "socketgd/event-log";
import { createReceipts } from "socketgd/receipts";
import { serveCalls } from "../remote.js";
import { startRig } from "./rig.js";

let log;
let receipts;

serveCalls({
  async start({ log: kind, level = "minimum", receipts: receiver, redisUrl, logUrl }) {
    const { hub, port } = await startRig("Redis", { redisUrl }, { identify: (socket) => socket.handshake.auth.name });
    hub.on("peer", (peer) => peer.handle("message", () => {}));
    const sink = kind === "function" ? { destination() {} } : { contract: kind, destination: { url: logUrl } };
    if (kind) log = createEventLog(hub, { sinks: [{ name: "sink", level, ...sink }] });
    if (receiver === "function")
      receipts = createReceipts(hub, { events: { message: ["application"] }, destination() {} });
    if (receiver === "sender") receipts = createReceipts(hub);
    return port;
  },
  drain: () => (log ?? receipts)?.drained(),
  async totals() {
    const { user, system } = process.cpuUsage();
    return { cpuMicroseconds: user + system, delivered: (await log?.queue("sink").stats())?.delivered };
  },
});
