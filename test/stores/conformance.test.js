import { expect, test } from "vitest";
import { MemoryStore } from "../../src/stores/memory.js";
import { testStore } from "../../src/stores/testing/index.js";

let serial = 0;
const each = (writes, change) => writes.map((write) => ({ ...write, ...change(write) }));

/** Each fault: the case that must catch it, and the methods that it puts in front of a sound store. */
const FAULTS = {
  "a repeated claim takes a new token": [
    "claim: a repeat",
    (s) => ({ claim: (name, request) => s.claim(name, { ...request, claimId: `${serial++}` }) }),
  ],
  "idleForMs is ignored": [
    "claim: idleForMs",
    (s) => ({ claim: (name, request) => s.claim(name, { ...request, idleForMs: undefined }) }),
  ],
  "an old owner is told it committed": [
    "commit: an old token",
    (s) => ({ commit: (...args) => s.commit(...args).replace("superseded", "committed") }),
  ],
  "lost state goes unnoticed": [
    "commit: a store that is behind",
    (s) => ({ commit: (name, commit) => s.commit(name, { ...commit, replace: true }) }),
  ],
  "empty bytes delete a record": [
    "commit: writes",
    (s) => ({
      commit: (name, commit) =>
        s.commit(name, { ...commit, records: new Map([...commit.records].map(([k, v]) => [k, v?.length ? v : null])) }),
    }),
  ],
  "a commit does not mention mail": [
    "commit: takes mail",
    (s) => ({ commit: (...args) => s.commit(...args).replace("mail", "committed") }),
  ],
  "forget only releases": ["release: forget", (s) => ({ release: (name, token) => s.release(name, token) })],
  "a repeated append is added again": [
    "append: a writer's old sequence",
    (s) => ({ append: (name, append) => s.append(name, { ...append, writer: `${serial++}` }) }),
  ],
  "the mailbox's limit is off by one": [
    "append: full",
    (s) => ({ append: (name, append) => s.append(name, { ...append, maxBytes: append.maxBytes + 1 }) }),
  ],
  "read mail can be withdrawn": [
    "withdraw: deletes only",
    (s) => ({ readMail: (name, fence) => s.readMail(name, fence, 0) && s.peek(name).mail }),
  ],
  "names fold case": ["names:", (s) => ({ peek: (name) => s.peek(name.toLowerCase()) })],
  "a view is stored with its whole buffer": [
    "bytes:",
    (s) => ({
      writeRows: (table, writes) =>
        s.writeRows(
          table,
          each(writes, ({ value }) => ({ value: new Uint8Array(value.buffer) })),
        ),
    }),
  ],
  "list stops after a page": ["list:", (s) => ({ list: () => ({ names: s.list().names }) })],
  "notify does nothing": ["watch: hears", () => ({ notify() {} })],
  "watchers are called inside the call": [
    "watch: hears",
    (s, heard = []) => ({
      watch: (name, listener) => heard.push(listener) && s.watch(name, listener),
      notify: () => heard.forEach((listener) => listener()),
    }),
  ],
  "a watcher cannot be stopped": ["watch: stopping", (s) => ({ watch: (...args) => s.watch(...args) && (() => {}) })],
  "a conditional write is applied row by row": [
    "rows: expect",
    (s) => ({ writeRows: (table, writes) => writes.every((write) => s.writeRows(table, [write])) }),
  ],
  "rows never expire": [
    "rows: an expired row",
    (s) => ({
      writeRows: (table, writes) =>
        s.writeRows(
          table,
          each(writes, () => ({ ttlMs: undefined })),
        ),
    }),
  ],
  "limits are ignored": ["rows: limits", (s) => ({ writeRows: (table, writes) => s.writeRows(table, writes) })],
  "a scan returns short pages": [
    "rows: 10,000",
    (s) => ({ scanRows: (table, range) => s.scanRows(table, { ...range, limit: Math.min(range.limit, 1000) }) }),
  ],
  "nothing survives reopening": ["reopened: keeps records", () => ({})],
};

test.each(Object.entries(FAULTS))("the suite notices that %s", async (_, [caughtBy, fault]) => {
  const open = () => {
    const sound = new MemoryStore();
    const broken = fault(sound);
    return new Proxy(broken, { get: (_, method) => broken[method] ?? sound[method]?.bind(sound) });
  };
  const cases = [];
  testStore({ test: (title, run) => title.startsWith(caughtBy) && cases.push(run), open, reopen: open, waitMs: 300 });
  expect(cases).toHaveLength(1);
  await expect(cases[0]()).rejects.toThrow("The store broke a rule");
});
