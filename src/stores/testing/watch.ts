import { appendOf, check, eventually, mail, own, same, sleep } from "./kit.js";
import type { Cases } from "./kit.js";

const NAME = "a:{*}\u00e9";

export const watchCases: Cases = {
  async "watch: hears each claim, append and notify, never from inside the call"(store, { waitMs }) {
    let calls = 0;
    let inside = false;
    let calledInside = false;
    const stop = store.watch(NAME, () => {
      calls++;
      calledInside ||= inside;
    });
    const causes = {
      notify: () => store.notify(NAME),
      claim: () => own(store, NAME),
      append: (round: number) => store.append(NAME, appendOf([mail(`${round}`)])),
    };
    // Extra calls are allowed, so one round could pass by luck.
    for (let round = 0; round < 3; round++) {
      for (const [what, cause] of Object.entries(causes)) {
        const before = calls;
        inside = true;
        const done = cause(round);
        inside = false;
        await done;
        await eventually(() => calls > before, waitMs, `a watcher is called after ${what}`);
        await sleep(20);
      }
    }
    stop();
    check(!calledInside, "a watcher is never called from inside the call");
  },

  async "watch: the change can be read by the time a watcher hears of it"(store, { waitMs }) {
    const looks: Promise<unknown>[] = [];
    let seen = false;
    const look = async () => (seen = (await store.peek(NAME)).mail.length > 0 || seen);
    const stop = store.watch(NAME, () => void looks.push(look()));
    try {
      await store.append(NAME, appendOf([mail("m")]));
      await eventually(() => seen, waitMs, "a watcher that looks finds the mail");
    } finally {
      stop();
      await Promise.all(looks);
    }
  },

  async "watch: stopping one watcher, even twice, leaves the others"(store, { waitMs }) {
    let [stopped, kept] = [0, 0];
    const stopFirst = store.watch(NAME, () => stopped++);
    stopFirst();
    const stopSecond = store.watch(NAME, () => stopped++);
    const stopThird = store.watch(NAME, () => kept++);
    stopSecond();
    stopFirst();
    for (let round = 0; round < 3; round++) {
      const before = kept;
      await store.notify(NAME);
      await eventually(() => kept > before, waitMs, "the remaining watcher is called");
    }
    stopThird();
    same(stopped, 0, "a stopped watcher is not called");
  },
};
