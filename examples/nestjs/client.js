// Places one order, and prints notices until you stop it: node client.js <user> <item> [<url>]
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";

const [user = "ann", item = "tea", url = "http://127.0.0.1:3000"] = process.argv.slice(2);

const gd = new SocketGD(io(url, { auth: { user } }));
gd.handle("notice", (text) => console.log(`Notice: ${text}`));

const order = await gd.emitWithAck("order", item, { ttlMs: 30_000 });
console.log(`Order ${order.number}: ${order.item} for ${order.user}`);
