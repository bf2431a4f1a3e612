import { Random } from "./hub/random.js";
import { EVENTS } from "./life.js";

const CALM = { send: 14, answer: 8, flow: 12, carry: 10, store: 6, hint: 1, mail: 2, listen: 1, abort: 2, wait: 2 };
const NETWORK = { cut: 2, connect: 3, carryLate: 1, setSocketAgain: 1, leave: 1, drop: 1, reorder: 2, replay: 2 };
const RESTARTS = { crash: 3, close: 1, connect: 1 };
const STORE = { failStore: 5, repeatCommit: 2, crash: 2, connect: 1 };
const OWNERS = { rival: 2, connectToOldOwner: 2, clearPending: 1, connect: 1 };
const ROLLBACKS = { rollBack: 2, crash: 2, connect: 1 };
const COPIES = { copyStore: 2, switchCopy: 3, clearPending: 1, cut: 1, connect: 1 };
const PRESSURE = { send: 24, wait: 5, squeeze: 4 };
const OUTBOX_CALLS = { listPending: 5, cancel: 5, resendLetter: 5 };

/** How often each action is chosen. Few kinds of fault at a time reach deeper than all of them at once. */
export const MIXES = {
  "network faults": { ...CALM, ...NETWORK },
  restarts: { ...CALM, ...RESTARTS, cut: 1 },
  "store faults": { ...CALM, ...STORE },
  "competing owners": { ...CALM, ...OWNERS, failStore: 1 },
  rollbacks: { ...CALM, ...ROLLBACKS },
  "copied stores": { ...CALM, ...COPIES, crash: 1 },
  "every fault": { ...CALM, flow: 24, ...NETWORK, ...RESTARTS, ...STORE, ...OWNERS, ...ROLLBACKS, ...COPIES },
  backlogs: { ...CALM, send: 24, flow: 20, answer: 6, wait: 6, cut: 1, connect: 1 },
  "little memory": { ...CALM, ...PRESSURE, flow: 20, cut: 1, connect: 1 },
  "little memory and faults": { ...CALM, ...PRESSURE, flow: 30, ...NETWORK, ...RESTARTS, ...STORE, ...OWNERS },
  "cancels and resends": { ...CALM, ...OUTBOX_CALLS, ...RESTARTS, ...STORE, cut: 3, rival: 1 },
  erasures: { ...CALM, ...OUTBOX_CALLS, erase: 2, crash: 1, failStore: 2, cut: 3, connect: 2 },
};

const MAX_STEPS = 120;
const LIMITS = {
  windowMessages: [1, 2, 5],
  windowBytes: [1, 500],
  maxPendingMessages: [2, 8],
  maxStoredReplies: [1, 3],
  maxStoredReplyBytes: [1, 1000],
  maxHeldMessages: [1, 4],
  maxAttempts: [1, 2],
  protocol: [2],
};
const RARELY = 0.25;

function messageFrom(random) {
  return {
    event: random.pick(EVENTS),
    call: random.pick(["emit", "emitWithAck", "enqueue"]),
    bytes: random.pick([0, 0, 40, 150, 700, 2500]),
    replyBytes: random.pick([0, 0, 8, 8, 150, 1500]),
    rejects: random.chance(RARELY),
    ttlMs: random.pick([undefined, undefined, undefined, 20, 1000]),
    abortable: random.chance(RARELY),
  };
}

function sideFrom(random, weights) {
  const limits = random.chance(0.5) ? [] : Object.entries(LIMITS).filter(() => random.chance(0.7));
  return {
    store: random.pick(weights.failStore ? ["slow", "slow", "instant", "none"] : ["none", "instant", "slow"]),
    limits: Object.fromEntries(limits.map(([name, values]) => [name, random.pick(values)])),
    listensLate: random.chance(RARELY),
    // An observer sees the acks of messages whose caller has died, but the code takes other paths with one.
    unobserved: random.chance(RARELY),
  };
}

export function scheduleFor(mix, seed) {
  const random = new Random(seed, mix);
  const weights = MIXES[mix];
  const actions = Object.entries(weights).flatMap(([action, weight]) => Array(weight).fill(action));
  const stepFrom = (action) => ({
    action,
    side: random.below(2),
    pick: random.below(256),
    sameTick: random.chance(RARELY),
    ...((action === "send" || action === "mail") && { message: messageFrom(random) }),
  });
  const sides = [sideFrom(random, weights), sideFrom(random, weights)];
  if (mix === "backlogs") for (const { limits } of sides) limits.windowMessages ??= random.pick([1, 2, 4]);
  return {
    sides,
    // The first release knows no signals.
    ...((weights.squeeze || mix === "backlogs") && { lacksSignals: random.chance(RARELY) }),
    maxHttpBufferSize: random.pick([1_000_000, 700, 2000]),
    steps: Array.from({ length: random.between(5, MAX_STEPS) }, () => stepFrom(random.pick(actions))),
  };
}
