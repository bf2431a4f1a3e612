// Each floor is one step that an adapter cannot leave out, written by hand with no check, retry or order. It is given
// the hub's surroundings, and returns the step's work for one message.
import { Agent, request } from "node:http";
import { setImmediate as nextTurn } from "node:timers/promises";

/** A record of the log is about this long. */
const RECORD = Buffer.alloc(450, "x");

function rows({ store }) {
  let serial = 0;
  let batch;
  async function pass(writes) {
    await nextTurn();
    batch = undefined;
    await store.writeRows("floor", writes);
    await store.scanRows("floor", { limit: writes.length });
    const deletes = writes.map(({ key }) => ({ key, value: null }));
    await store.writeRows("floor", deletes);
  }
  return () => {
    if (!batch) {
      const writes = [];
      batch = { writes, passed: pass(writes) };
    }
    batch.writes.push({ key: `r/${serial++}`, value: RECORD }, { key: `r/${serial++}`, value: RECORD });
    return batch.passed;
  };
}

function requests({ logUrl }) {
  const options = { method: "POST", agent: new Agent({ keepAlive: true, maxSockets: 8 }) };
  const post = () =>
    new Promise((resolve, reject) => {
      request(logUrl, options, (response) => response.resume().on("end", resolve))
        .on("error", reject)
        .end(RECORD);
    });
  return () => Promise.all([post(), post()]);
}

function message({ hub }) {
  return (name) => hub.to(name).enqueue("$receipt", { success: true });
}

export const FLOORS = { rows, requests, message };
