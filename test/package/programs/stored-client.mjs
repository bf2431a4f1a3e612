// A client for a page or a worker. Its note says whether both entry points have the same error class.
import { io } from "socket.io-client";
import { SocketGD, SocketGDError } from "socketgd";
import { IndexedDBStore } from "socketgd/indexeddb";

async function main() {
  // A database from a later release makes the store throw an error of its own.
  await new Promise((resolve) => (indexedDB.open("later", 999).onsuccess = resolve));
  const error = await new IndexedDBStore("later").describe("anyone").catch((error) => error);

  const gd = new SocketGD(io(), { store: new IndexedDBStore(), name: "notes" });
  gd.handle("saved", () => {});
  await gd.enqueue("note", `grüße, same error class: ${error.constructor === SocketGDError}`);
}

main();
