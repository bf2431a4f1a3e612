import fc from "fast-check";
import { EVENTS } from "./life.js";

const FATES = ["fail before", "fail after", "turn down"];
const DELAYS_MS = [1, 30, 300, 1200, 6000, 35_000];

function tamper(change) {
  return ({ link, history }, { index }, pick) => {
    link.tampered = true;
    change(link.queues[index], pick, history[index]);
  };
}

/** What can happen next. `pick` is an arbitrary whole number. */
export const ACTIONS = {
  send(_world, { life }, _pick, { event, ...plan }) {
    if (!life.ended) life.send(event, plan);
  },
  mail: (world, side, _pick, { event, ...plan }) => side.disk && world.mail(side, event, plan),
  answer(_world, { lives }, pick) {
    const busy = lives.filter((life) => life.work.length > 0);
    busy[pick % busy.length]?.answer(pick >> 1);
  },
  listen: (_world, { life }) => life.listenLate?.(),
  abort({ ledger }, _side, pick) {
    const open = ledger.messages.filter(({ controller }) => controller && !controller.signal.aborted);
    open.at(-1 - (pick % open.length))?.controller.abort();
  },
  wait: ({ time }, _side, pick) => time.pass(DELAYS_MS[pick % DELAYS_MS.length]),
  async flow(world, _side, pick) {
    for (let rounds = pick % 8; rounds >= 0; rounds--) await world.flow();
  },

  carry: ({ link }, { index }) => link.carry(index),
  carryLate: ({ links }, { index }, pick) => links[pick % links.length].carry(index),
  cut({ link }, { index }, pick) {
    link.cut = true;
    if (pick % 4 > 0) link.notice(index);
    if (pick % 4 > 1) link.notice(1 - index);
  },
  connect: (world) => world.connect(),
  setSocketAgain: (_world, { life }) => !life.ended && life.gd.setSocket(life.gd.socket()),
  drop: tamper((queue, pick) => queue.splice(pick % queue.length, 1)),
  reorder: tamper((queue, pick) => queue.unshift(...queue.splice(pick % queue.length, 1))),
  replay: tamper((queue, pick, history) => {
    if (history.length > 0) queue.unshift(history.at(-1 - (pick % Math.min(history.length, pick % 2 ? 4 : 64))));
  }),

  crash(world, side, pick) {
    side.life.kill();
    world.start(side);
    if (pick % 4 > 0) world.connect();
  },
  close(world, side) {
    side.life.ended = true;
    side.hadRival = true;
    void side.life.gd.close();
    world.start(side);
    world.connect();
  },
  rival(world, side, pick) {
    if (!side.disk) return;
    side.hadRival = true;
    world.start(side);
    if (pick % 2) world.connect();
  },
  /** The other side reaches an owner that does not know yet that it has been replaced. */
  connectToOldOwner(world, side) {
    const old = side.lives.findLast((life) => life.replaced && !life.dead && !life.ended);
    if (old) world.connect(world.sides.map((each) => (each === side ? old : each.life)));
  },

  store: (_world, { disk }, pick) => disk?.advance(pick),
  hint: (_world, { disk }) => disk?.giveHints(),
  failStore: (_world, { disk }, pick) => disk?.advance(pick >> 2, FATES[pick % FATES.length]),
  repeatCommit(_world, { disk, life }, pick) {
    disk?.repeatCommit(pick);
    life.lostCommits &&= disk.isBehind(life);
  },
  rollBack({ ledger }, side, pick) {
    const { disk, life } = side;
    if (!disk) return;
    // Fencing rests on the store, so it cannot hold between two live owners while the store forgets its tokens.
    for (const old of side.lives) if (old.replaced) old.kill();
    disk.rollBack(1 + (pick % 8));
    life.lostCommits ||= disk.isBehind(life);
    Object.assign(side, { rolledBack: true, hasForgotten: true, messagesAtRollback: ledger.messages.length });
  },
};

const CALM = { send: 14, answer: 8, flow: 12, carry: 10, store: 6, hint: 1, mail: 2, listen: 1, abort: 2, wait: 2 };
const NETWORK = { cut: 2, connect: 3, carryLate: 1, setSocketAgain: 1, drop: 1, reorder: 2, replay: 2 };
const RESTARTS = { crash: 3, close: 1, connect: 1 };
const STORE = { failStore: 5, repeatCommit: 2, crash: 2, connect: 1 };
const OWNERS = { rival: 2, connectToOldOwner: 2, connect: 1 };
const ROLLBACKS = { rollBack: 2, crash: 2, connect: 1 };

/** How often each action is chosen. Few kinds of fault at a time reach deeper than all of them at once. */
export const MIXES = {
  "network faults": { ...CALM, ...NETWORK },
  restarts: { ...CALM, ...RESTARTS, cut: 1 },
  "store faults": { ...CALM, ...STORE },
  "competing owners": { ...CALM, ...OWNERS, failStore: 1 },
  rollbacks: { ...CALM, ...ROLLBACKS },
  "every fault": { ...CALM, flow: 24, ...NETWORK, ...RESTARTS, ...STORE, ...OWNERS, ...ROLLBACKS },
};

const oneOf = fc.constantFrom;
const rarely = oneOf(false, false, false, true);

const message = fc.record({
  event: oneOf(...EVENTS),
  call: oneOf("emit", "emitWithAck", "enqueue"),
  bytes: oneOf(0, 0, 40, 150, 700, 2500),
  replyBytes: oneOf(0, 0, 8, 8, 150, 1500),
  rejects: rarely,
  ttlMs: oneOf(undefined, undefined, undefined, 20, 1000),
  abortable: rarely,
});

const limits = fc.record(
  {
    windowMessages: oneOf(1, 2, 5),
    windowBytes: oneOf(1, 500),
    maxPendingMessages: oneOf(2, 8),
    maxStoredReplies: oneOf(1, 3),
    maxStoredReplyBytes: oneOf(1, 1000),
    maxHeldMessages: oneOf(1, 4),
    maxAttempts: oneOf(1, 2),
    protocol: oneOf(2),
  },
  { requiredKeys: [] },
);

export function schedules(mix) {
  const stores = mix.failStore ? ["slow", "slow", "instant", "none"] : ["none", "instant", "slow"];
  const side = fc.record({
    store: oneOf(...stores),
    limits: fc.oneof(fc.constant({}), limits),
    listensLate: rarely,
  });
  const common = { side: fc.nat(1), pick: fc.nat(255), sameTick: rarely };
  const step = fc.oneof(
    ...Object.entries(mix).map(([action, weight]) => ({
      weight,
      arbitrary: fc.record({ action: fc.constant(action), ...common, ...(/send|mail/.test(action) && { message }) }),
    })),
  );
  return fc.record({
    sides: fc.tuple(side, side),
    maxHttpBufferSize: oneOf(1_000_000, 700, 2000),
    steps: fc.array(step, { maxLength: 120, size: "max" }),
  });
}
