// Makes messages and drives a contender's `send` functions with them.
import { randomBytes } from "node:crypto";
import { median, quantile } from "./statistics.js";

/** A new object each time, 100 bytes as JSON when `n` has six digits. */
export const smallObject = (n) => ({
  n,
  user: "user-4821",
  kind: "order",
  paid: true,
  total: 129.5,
  note: "leave it at door 4",
});

function makerFor(binaryBytes) {
  if (!binaryBytes) return smallObject;
  const bytes = randomBytes(binaryBytes);
  return (n) => ({ n, bytes });
}

/** Keeps `inFlight` messages outstanding on each connection for `seconds`, then waits for the last of them. */
export function saturate(sends, { seconds, inFlight, binaryBytes }) {
  const make = makerFor(binaryBytes);
  let sent = 0;
  let outstanding = 0;
  let running = true;
  setTimeout(() => (running = false), seconds * 1000);
  return new Promise((resolve) => {
    for (const send of sends) {
      const done = () => {
        if (running) send(make(sent++), done);
        else if (--outstanding === 0) resolve({ sent });
      };
      for (let nth = 0; nth < inFlight; nth++) {
        outstanding++;
        send(make(sent++), done);
      }
    }
  });
}

/** One call at a time on each connection, and never two in one tick, so that no frame can serve two calls. */
export function lone(sends, { seconds }) {
  const inNextTurn = (send) => (data, done) => setImmediate(send, data, done);
  return saturate(sends.map(inNextTurn), { seconds, inFlight: 1 });
}

/** One message at a time to every client. */
export async function toRoom(_sends, { seconds }, server) {
  const endsAt = performance.now() + seconds * 1000;
  let sent = 0;
  while (performance.now() < endsAt) await server.sendToAll(smallObject(sent++));
  return { sent };
}

const summary = (timesMs) => ({ sent: timesMs.length, medianMs: median(timesMs), p99Ms: quantile(timesMs, 0.99) });

/** Times each round trip, with one message in flight. */
export function pingPong([send], { seconds }) {
  const timesMs = [];
  const endsAt = performance.now() + seconds * 1000;
  return new Promise((resolve) => {
    let sentAt = performance.now();
    const done = () => {
      const now = performance.now();
      timesMs.push(now - sentAt);
      sentAt = now;
      if (now < endsAt) send(smallObject(timesMs.length), done);
      else resolve(summary(timesMs));
    };
    send(smallObject(0), done);
  });
}

/** Sends on a schedule, and times each message from when it was due, so that a stall is not hidden. */
export function fixedRate([send], { seconds, perSecond }) {
  const timesMs = [];
  const total = seconds * perSecond;
  const startedAt = performance.now();
  let sent = 0;
  return new Promise((resolve) => {
    const timer = setInterval(() => {
      for (; sent < total; sent++) {
        const dueAt = startedAt + (sent * 1000) / perSecond;
        if (dueAt > performance.now()) return;
        send(smallObject(sent), () => timesMs.push(performance.now() - dueAt) >= total && resolve(summary(timesMs)));
      }
      clearInterval(timer);
    }, 1);
  });
}
