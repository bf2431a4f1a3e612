// A durable client that issues receipts. Given a message's key, it confirms that message on starting.
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { FileStore } from "socketgd/file";
import { createReceipts } from "socketgd/receipts";

const [url, directory, deferredKey] = process.argv.slice(2);
const socket = io(url, { auth: { name: "warehouse" }, transports: ["websocket"] });
const gd = new SocketGD(socket, { store: new FileStore(directory) });
// A mapper that never returns keeps every receipt from being queued, so that only the journal has it.
const map = process.env.STUCK_MAPPER ? () => new Promise(() => {}) : undefined;
const receipts = createReceipts(gd, { map, limits: { leaseMs: 1000 } });

gd.handle("order", () => "packed");
gd.handle("slow order", (_, { key }) => {
  receipts.defer(key);
  process.send({ type: "deferred", key });
});
if (deferredKey) await receipts.confirm(deferredKey, "shipped");
