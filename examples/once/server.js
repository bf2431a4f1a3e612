// Books each deposit once: node server.js <folder> <port> [<balance at which to crash>]
import { createServer } from "node:http";
import { join } from "node:path";
import { Server } from "socket.io";
import { FileStore } from "socketgd/file";
import { createHub } from "socketgd/server";
import { openLedger } from "./ledger.js";

const [folder, port, crashAt] = process.argv.slice(2);
const ledger = openLedger(join(folder, "ledger.jsonl"));
const http = createServer();
const hub = createHub(new Server(http), { store: new FileStore(join(folder, "store")) });

hub.on("peer", (peer) => {
  peer.handle("deposit", (amount, { key, redelivered }) => {
    if (!Number.isSafeInteger(amount) || amount <= 0) {
      throw Object.assign(new Error("Deposit a whole amount above 0."), { code: "BAD_AMOUNT" });
    }
    const booked = ledger.find(key);
    if (booked) {
      console.log(`server: ${amount} is booked already (redelivered: ${redelivered})`);
      return booked.balance;
    }
    const { balance } = ledger.add(key, amount);
    // The worst moment: the side effect has happened, and the ack is not stored.
    if (balance === Number(crashAt)) process.kill(process.pid, "SIGKILL");
    return balance;
  });
});

http.listen(Number(port), "127.0.0.1", () => process.send?.(http.address().port));
