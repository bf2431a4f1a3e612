// The small script-tag file, for pages that pass no `store`. Asking it for one is an error that names the other file.
import { SocketGDError } from "../src/protocol/errors.js";
import { SocketGD } from "../src/transport/socketgd.js";
import { NoStore } from "./no-stores.js";

Object.assign(globalThis, {
  SocketGD: Object.assign(SocketGD, { SocketGD, SocketGDError, MemoryStore: NoStore, IndexedDBStore: NoStore }),
});
