// What follows a schedule's last step: the faults stop, and everything has to settle and be freed.
import { createHub } from "socketgd/server";
import { ACTIONS } from "./actions.js";
import { NAMES, ROOMS } from "./names.js";

/** Covers the slowest handler run twice, a half-open socket, the longest retry delay and the polls for replies. */
const SETTLING_MS = 30_000;
const LONGEST_RETRY_MS = 2000;
/** Work that a timer starts may wait for a few turns of the event loop, of a millisecond each. */
const TURNS_MS = 5;
/** Retention itself, two renewals for a killed owner, and a few sweeps. */
const RENEWALS_TO_EXPIRE = 12;
/** Every row with a ttl has gone by then. */
const LONGEST_TTL_MS = 2 * 3_600_000;

/** A sweep leaves a shared body alone for this long. */
const BODY_GRACE_MS = 3_600_000;

export async function end(world) {
  const { faults } = world.store;
  faults.stop();
  world.identifyFates = [];
  for (const stage of [
    settleWhileTroubleLasts,
    expireWhileTroubleLasts,
    expireTheRest,
    freeBodies,
    closeHubs,
    checkWhatIsLeft,
  ]) {
    if (!world.breach) await stage(world);
  }
}

const renewMsOf = (world) => world.setting.hub.retentionMs / 4;

/** Clients that are away stay away, and a troubled name stays so. Neither may hold up anybody else. */
async function settleWhileTroubleLasts(world) {
  const { troubledName } = world.store.faults;
  // What waits for an absent client can fill a small budget, and other peers' large messages then wait for it too.
  if (world.setting.hub.maxMemoryBytes) {
    for (const { id, isAway } of world.clients) if (isAway) ACTIONS.move(world, { name: id, slot: 0 });
  }
  const findOpen = () => {
    const served = world.clients.filter(({ name, isAway }) => !isAway && name !== troubledName);
    const unserved = NAMES.filter((name) => !served.some((client) => client.name === name));
    for (const call of world.openCalls) if (!mayWait(world, call, unserved)) return call.label;
    for (const { name, page } of served) {
      const { pending, unanswered, protocol } = page.gd.stats();
      if (protocol !== 2) return `the handshake of ${name}`;
      if (pending + unanswered > 0) return `the messages on the client of ${name}`;
      const status = world.store.memory.describe(name);
      if (!status || status.mailbox.messages + status.outbox.messages > 0) return `the messages for ${name}`;
      if (world.stayOf(name)?.peer.stats().pending > 0 && !world.stayOf(name).isDeposed) return `the peer ${name}`;
    }
    return undefined;
  };
  // Mail whose hint was lost is found at the owner's next renewal.
  const deadline = world.time.now + SETTLING_MS + (world.counts["lost hint"] ? renewMsOf(world) : 0);
  for (let stepMs = 20; !world.breach; stepMs = Math.min(stepMs * 2, 500)) {
    await world.time.pass(stepMs);
    const open = findOpen();
    if (!open && (world.underWay === 0 || troubledName)) return;
    if (world.time.now > deadline) return world.require(!open, "unsettled", open);
  }
}

/** Whether the call has a documented reason to wait for a name that nobody serves. */
function mayWait(world, { message }, unserved) {
  if (!message || message.plan.ttlMs || message.signal) return false;
  const { read, plan, isUpward } = message;
  const { hub } = world.setting;
  const isFor = (name) =>
    read
      ? read.rooms === null || (read.rooms ?? [read.room]).some((room) => world.memberships.mayHold(room, name))
      : name === (message.client ?? message).name;
  if (isFor(world.store.faults.troubledName)) return true;
  if (!unserved.some(isFor)) return false;
  // An `enqueue` waits only for room, and a room's does not even do that.
  return (
    plan.call === "emitWithAck" || (!read && (isUpward || (hub.maxPendingMessages ?? hub.maxMemoryBytes) !== undefined))
  );
}

async function expireWhileTroubleLasts(world) {
  const { troubledName } = world.store.faults;
  for (const client of world.clients) client.close();
  if (troubledName) await expire(world, troubledName);
}

async function expireTheRest(world) {
  world.store.faults.troubledName = undefined;
  await expire(world, undefined);
}

/** Waits for every name but one to leave the store, and for every call that does not wait for that one. */
async function expire(world, sparedName) {
  const { time, store, ledger } = world;
  const findOpen = () => {
    const name = NAMES.find((each) => each !== sparedName && store.memory.describe(each));
    if (name) return `${name} never expires`;
    for (const call of world.openCalls) if (!sparedName || !mayWait(world, call, [])) return call.label;
    if (sparedName) return undefined;
    if (time.now < store.lastSetbackAt + LONGEST_RETRY_MS) return "a store call may be tried again";
    if (world.slots.some(({ hub, isRunning }) => isRunning && hub.stats().peers > 0)) return "a peer stays in memory";
    return findStrayRow(world);
  };
  // Mail that waits for room starts the name afresh each time, a mailbox at a time.
  const rounds = world.setting.hub.maxPendingMessages ? 1 + ledger.messages.length : 2;
  const deadline = time.now + SETTLING_MS + rounds * RENEWALS_TO_EXPIRE * renewMsOf(world);
  while (!world.breach) {
    await time.pass(TURNS_MS);
    await time.pass(SETTLING_MS, () => world.underWay === 0);
    const open = findOpen();
    if (!open) return;
    if (time.now > deadline) return world.require(false, "unsettled", open);
    // Nothing is under way, so the clock can jump, and spare the hubs' many idle timers.
    time.now += renewMsOf(world);
  }
}

/** A shared body goes with its last mail. Only after a kill, a store failure or a takeover may it wait for a sweep. */
async function freeBodies(world) {
  const { time, store } = world;
  const isFree = () => store.memory.countRows("shared-bodies") === 0;
  // The last release may wait for a turn of the event loop.
  if (!isFree()) await time.pass(LONGEST_RETRY_MS, isFree);
  if (isFree()) return;
  const mayWaitForSweep = world.wasDisturbed || NAMES.some((name) => world.wasContended(name));
  world.require(mayWaitForSweep, "leftover", "a shared body outlasts its last mail");
  world.count("swept body");
  time.now += BODY_GRACE_MS;
  for (let sweeps = 0; sweeps < RENEWALS_TO_EXPIRE && !isFree(); sweeps++) {
    await time.pass(0);
    await time.pass(SETTLING_MS, () => world.underWay === 0);
    time.now += renewMsOf(world);
  }
}

function findStrayRow(world) {
  const { memory, history } = world.store;
  for (const table of history.tables) {
    const [kind, owner] = table.split(":");
    if (!kind.startsWith("room")) continue;
    for (const { key } of memory.scanRows(table, { limit: 100 })) {
      const [room, name] = kind === "room" ? [owner, key] : [key, owner];
      if (!ROOMS.includes(room) || !world.memberships.mayRemain(room, name)) return `the row ${key} of ${table} stays`;
    }
  }
  return undefined;
}

async function closeHubs(world) {
  world.restartsProcesses = false;
  for (const process of world.slots) if (process.isRunning) process.close();
  await world.time.pass(SETTLING_MS, () => world.openCalls.size + world.underWay === 0);
  for (const { label } of world.openCalls) world.require(false, "unsettled", label);
  world.require(world.time.timers.length === 0, "leftover", "a timer");
}

async function checkWhatIsLeft(world) {
  const { memory, history } = world.store;
  const inspector = createHub(null, { store: memory, clock: world.time.clockFor({}) });
  world.ledger.checkEndings(await inspector.deadLetters.list({ limit: 10_000 }));
  world.memberships.checkReads();
  world.time.now += LONGEST_TTL_MS;
  world.require(memory.list().names.length === 0, "leftover", "a name");
  for (const name of NAMES) {
    const { records, mail } = memory.peek(name);
    world.require(records.size + mail.length === 0, "leftover", `bytes of ${name}`);
  }
  const strayRow = findStrayRow(world);
  world.require(!strayRow, "leftover", strayRow);
  for (const table of history.tables) {
    if (table === "dead-letters" || table.startsWith("room")) continue;
    world.require(memory.scanRows(table, { limit: 1 }).length === 0, "leftover", `a row of ${table}`);
  }
}
