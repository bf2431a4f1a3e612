import { randomUUID } from "node:crypto";
import { RedisStore } from "socketgd/redis";
import { onTestFinished } from "vitest";
import { until } from "../support/wait.js";

export const bytes = (text) => Buffer.from(text);
export const unavailable = { code: "STORE_UNAVAILABLE" };

/** Servers, proxies and clients that end with the test. */
export async function forTest(starting) {
  const thing = await starting;
  thing.on?.("error", () => {}); // the tests break connections on purpose
  onTestFinished(() => (thing.stop ?? thing.disconnect ?? thing.close).call(thing));
  return thing;
}

export function openStore(clientOrUrl, options) {
  const store = new RedisStore(clientOrUrl, options);
  onTestFinished(() => store.close());
  return store;
}

export const claim = (store, name) => store.claim(name, { claimId: randomUUID(), owner: "test" });

export function commitOf(token, sequence, records = {}, rest = {}) {
  const entries = Object.entries(records).map(([key, value]) => [key, value === null ? null : bytes(value)]);
  const backlog = { messages: 0, bytes: 0, oldestAt: 0 };
  return { token, sequence, records: new Map(entries), takeMail: [], backlog, ...rest };
}

export function appendOf(sequence, ids, writer = "writer") {
  const mail = ids.map((id) => ({ id, messages: 1, bytes: bytes(`payload ${id}`) }));
  return { writer, sequence, mail, maxMessages: Infinity, maxBytes: Infinity };
}

export const mailIds = async (store, name) => (await store.peek(name)).mail.map(({ id }) => id);

export async function listNames(store) {
  const names = new Set();
  let cursor;
  do {
    const page = await store.list(cursor);
    for (const { name } of page.names) names.add(name);
    cursor = page.cursor;
  } while (cursor !== undefined);
  return [...names].sort();
}

/** Repeats a call while the store is unavailable, as socketgd does. */
export async function retried(call) {
  const attempt = () =>
    call().then(
      (result) => ({ result }),
      (error) => (error.code === unavailable.code ? undefined : Promise.reject(error)),
    );
  return (await until(attempt, { intervalMs: 50, timeoutMs: 50_000 })).result;
}

/** Resolves once the subscription is live. `after(action)` resolves once a further hint has come. */
export async function watchLive(store, name) {
  const watcher = {
    hints: 0,
    async after(action) {
      const before = watcher.hints;
      await action();
      await until(() => watcher.hints > before, { what: `a hint for ${name}` });
    },
  };
  await watcher.after(() => (watcher.stop = store.watch(name, () => watcher.hints++)));
  return watcher;
}

export async function infoNumber(server, pattern) {
  return Number(pattern.exec(await server.command("INFO", "everything"))?.[1] ?? 0);
}
