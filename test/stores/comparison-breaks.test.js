// The comparison must be able to fail: each break below is made in the Lua that a real Redis then runs.
import { createHash } from "node:crypto";
import { afterAll, beforeAll, describe, expect, test, vi } from "vitest";
import { SCRIPT } from "../../src/stores/redis/script.js";
import { hasRedis } from "../support/needs.js";
import { startRedis } from "../support/redis.js";
import { compareWithMemory, Divergence } from "./comparison/compare.js";

/** Each break: the text that it replaces, and what it puts there. */
const BREAKS = {
  "a repeated claim takes a new token": ["if heldClaimId ~= claimId then", "if true then"],
  "idleForMs claims a name that does not exist": ["(not state or math.max", "(math.max"],
  "a token ignores the clock": ["(forgottenToken or 0) + 1, now)", "(forgottenToken or 0) + 1)"],
  "a repeated commit is refused": ["heldSequence >= sequence", "heldSequence > sequence"],
  "a commit may skip a sequence": ["heldSequence ~= sequence - 1", "false"],
  "replace keeps the old records": ['if replace then callWithAll("HDEL", key, recordFields(key)) end', ""],
  "replace keeps the earlier owner": ['if heldToken ~= token then call("HDEL", key, "claim", "owner") end', ""],
  "a forgotten name fences nobody": ['call("HSET", key, "forgotten", token)', ""],
  "a name is forgotten with its mail": ["not forget or hasMail(mailbox)", "not forget"],
  "a release does not renew activeAt": [
    "local heldToken, sequence, _, messages",
    "local heldToken, sequence, now, messages",
  ],
  "a repeated append is applied": ["lastAppend) >= sequence", "lastAppend) > sequence"],
  "a mailbox takes a byte too many": ["box.bytes >= maxBytes", "box.bytes > maxBytes"],
  "an append gives no hint": ['hint(key)\n  call("HSET", key, "w:"', 'call("HSET", key, "w:"'],
  "the last mail read can be withdrawn": ["link.position <= box.readThrough", "link.position < box.readThrough"],
  "a read ignores a lost commit": ["heldToken < token or heldSequence < sequence", "heldToken < token"],
  "a repeated conditional write is refused": [" and held ~= bytesOf(writes[index + 1])", ""],
  "an expired row can be read": ["(row.expiresAt == 0 or row.expiresAt > now)", "true"],
  "a table at its limit loses a row": ["header.rows > maxRows", "header.rows >= maxRows"],
  "a scan starts at `after`": ['after .. "\\1"', "after"],
};

/** No more than the comparison itself runs. */
const MAX_SEQUENCES = 40;

describe.skipIf(!hasRedis)("the comparison with MemoryStore", () => {
  let redis;
  beforeAll(async () => void (redis = await startRedis()));
  afterAll(() => redis?.stop());

  async function compare(script, sequences, options) {
    vi.resetModules();
    const sha = createHash("sha1").update(script).digest("hex");
    vi.doMock("../../src/stores/redis/script.js", () => ({ SCRIPT: script, SCRIPT_SHA: sha }));
    const { RedisStore } = await import("socketgd/redis");
    for (let seed = 1; seed <= sequences; seed++) {
      await redis.command("FLUSHALL");
      const store = new RedisStore(redis.url);
      await compareWithMemory(store, seed, options).finally(() => store.close());
    }
  }

  test("passes a script that differs only by a comment", async () => {
    await expect(compare(`${SCRIPT}\n-- unbroken`, 1)).resolves.toBeUndefined();
  });

  test.each(Object.entries(BREAKS))("notices that %s", async (title, [sound, broken]) => {
    expect(SCRIPT.split(sound)).toHaveLength(2);
    const options = title.includes("hint") ? { hintTimeoutMs: 300 } : {};
    const error = await compare(SCRIPT.replace(sound, broken), MAX_SEQUENCES, options).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(Divergence);
    // A break that only crashed the script would say nothing about how results are compared.
    expect(error.message).not.toContain("threw");
  });
});
