// Bundled into the page of the IndexedDB tests.
import { IndexedDBStore } from "../../../src/stores/indexeddb/index.js";
import { testStore } from "../../../src/stores/testing/index.js";
import * as kit from "../../../src/stores/testing/kit.js";
import { checkFixture, loadIndexedDB } from "../fixtures/contents.js";

const cases = new Map();
let databases = 0;
testStore({
  test: (title, run) => cases.set(title, run),
  open: () => new IndexedDBStore(`conformance-${databases++}`),
  reopen: ({ database }) => new IndexedDBStore(database),
});

const store = new IndexedDBStore();
const text = (bytes) => new TextDecoder().decode(bytes);
let fence;

const tab = {
  /** Resolves with the records, as text. */
  async claim() {
    const { token, records } = await kit.own(store, "default");
    fence = { token, sequence: 0 };
    return Object.fromEntries([...records].map(([key, bytes]) => [key, text(bytes)]));
  },
  async commit(texts, more) {
    const result = await store.commit("default", kit.commitOf(fence.token, fence.sequence + 1, texts, more));
    fence.sequence++;
    return result;
  },
  release: (forget) => store.release("default", fence.token, forget),
  append: (id) => store.append("default", kit.appendOf([kit.mail(id)])),
  mail: async () => (await store.peek("default")).mail.map(({ bytes }) => text(bytes)),
  slots: async () => (await store.list()).names.length,
  failure: (call) =>
    call.then(
      () => "none",
      ({ code, delivered, message }) => ({ code, delivered, message }),
    ),
};

Object.assign(globalThis, { IndexedDBStore, kit, cases, store, tab, checkFixture, loadIndexedDB });
