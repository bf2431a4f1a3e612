// The script-tag file. Its one global is the class itself, as in 1.x, carrying the other exports.
import { MemoryStore, SocketGD, SocketGDError } from "../src/index.js";
import { IndexedDBStore } from "../src/stores/indexeddb/index.js";

Object.assign(globalThis, {
  SocketGD: Object.assign(SocketGD, { SocketGD, MemoryStore, SocketGDError, IndexedDBStore }),
});
