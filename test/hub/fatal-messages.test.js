import { afterEach, expect, onTestFinished, test } from "vitest";
import { killChildren, startChild } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { startProxy } from "../support/proxy.js";
import { failureOf, range, startClient } from "./rig.js";

afterEach(killChildren);

test.each(["synchronous handler", "handler", "listener"])(
  "a message that kills the node in a %s is rejected after maxAttempts, and those beside it are not",
  { timeout: 180_000 },
  async (style) => {
    const args = [tempDir(), style];
    const start = () => startChild(new URL("programs/fragile-node.js", import.meta.url), { args });
    let node = start();
    const proxy = await startProxy((await node.next("ready")).port);
    onTestFinished(() => proxy.close());
    const [ann, bob] = ["ann", "bob"].map((user) => startClient(proxy, user).gd);
    const jobsOf = (gd) => Promise.all(range(3).map((n) => gd.emitWithAck("job", n)));
    const ending = Promise.all([jobsOf(ann), failureOf(ann.emitWithAck("job", "fatal")), jobsOf(ann), jobsOf(bob)]);

    let deaths = 0;
    while (await Promise.race([node.exited, ending.then(() => false)])) {
      expect(++deaths).toBeLessThanOrEqual(3);
      proxy.refuse();
      node = start();
      proxy.retarget((await node.next("ready")).port);
      proxy.accept();
    }
    const [before, error, after, others] = await ending;
    expect([before, after, others]).toEqual([range(3), range(3), range(3)]);
    expect(error).toMatchObject({ code: "REJECTED", cause: { code: "TOO_MANY_ATTEMPTS" } });
    expect(deaths).toBe(3);
    await node.next(({ code, name }) => code === "TOO_MANY_ATTEMPTS" && name === "ann");
  },
);
