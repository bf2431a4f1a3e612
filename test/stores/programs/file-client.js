// A client on a FileStore. Enqueues the numbers below `count`, says so, and stays.
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { FileStore } from "socketgd/file";

const [url, directory, count] = process.argv.slice(2);
const gd = new SocketGD(io(url, { transports: ["websocket"] }), { store: new FileStore(directory) });
await Promise.all(Array.from({ length: Number(count) }, (_, n) => gd.enqueue("note", n)));
process.send("enqueued");
await gd.drained();
process.send("drained");
