// A FileStore in another process. Takes { id, method, args } and answers { id, result } or { id, error }.
import { FileStore } from "socketgd/file";

const store = new FileStore(process.argv[2]);

const extras = {
  watch: (...names) => names.forEach((name) => store.watch(name, () => process.send({ type: "hint", name }))),
  async becomeNobody() {
    process.setgid(65534);
    process.setuid(65534);
  },
  /** Reports each commit that has returned, until it is killed. */
  async commitForever(name) {
    const { token } = await store.claim(name, { claimId: `${process.pid}`, owner: "child" });
    const backlog = { messages: 0, bytes: 0, oldestAt: 0 };
    for (let sequence = 1; ; sequence++) {
      const records = new Map(["left", "right"].map((key) => [key, Buffer.from(`${sequence}`.padEnd(5000))]));
      await store.commit(name, { token, sequence, records, takeMail: [], backlog });
      process.send({ type: "committed", sequence });
    }
  },
  /** Blocks the event loop just after a write was handed to lmdb. */
  blockWhileWriting(ms) {
    void store.notify("a");
    const block = () => {
      process.send("blocked");
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
      process.exit(3);
    };
    setImmediate(() => setImmediate(block));
  },
  /** Is killed between two keys of one read, and so while it holds a snapshot. */
  dieWhileReading() {
    function* keys() {
      yield "k";
      process.kill(process.pid, "SIGKILL");
    }
    return store.getRows("t", keys());
  },
  async blockAfterReading() {
    await store.describe("a");
    process.send("blocked");
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
  },
  leave: () => void setImmediate(() => process.disconnect()),
};

process.on("message", async ({ id, method, args }) => {
  try {
    process.send({ id, result: await (extras[method] ?? store[method]).apply(store, args) });
  } catch ({ code, delivered, message }) {
    process.send({ id, error: { code, delivered, message } });
  }
});
process.send("ready");
