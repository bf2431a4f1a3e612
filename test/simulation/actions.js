import { OUTBOX_ACTIONS } from "./outbox-actions.js";

const FATES = ["fail before", "fail after", "turn down"];
const DELAYS_MS = [1, 30, 300, 1200, 6000, 35_000];
const MEMORY_BYTES = [0, 700, 1500, 1500, 4000, 4000, 8000, Infinity];

function tamper(change) {
  return ({ link, history }, { index }, pick) => {
    link.tampered = true;
    change(link.queues[index], pick, history[index]);
  };
}

/** What can happen next. `pick` is an arbitrary whole number. */
export const ACTIONS = {
  ...OUTBOX_ACTIONS,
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
  clearPending({ ledger }, side) {
    if (side.life.ended) return;
    side.life.hasCleared = true;
    ledger.noteClearing(side);
    side.life.gd.clearPending();
  },
  wait: ({ time }, _side, pick) => time.pass(DELAYS_MS[pick % DELAYS_MS.length]),
  squeeze(_world, side, pick) {
    side.memory.bytes = MEMORY_BYTES[pick % MEMORY_BYTES.length];
    side.wasSqueezed = true;
  },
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
  /** Often straight after connecting, when no handshake has finished. */
  leave(world, { life }, pick) {
    if (pick % 2) world.connect();
    if (life.ended) return;
    if (pick & 2) life.gd.disconnect();
    else life.socket?.disconnect();
  },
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
    side.messagesAtLoss = ledger.messages.length;
    Object.assign(side, { rolledBack: true, hasForgotten: true, messagesAtRollback: ledger.messages.length });
  },
  /** The process goes on meanwhile, as it does under a backup or a disk image. */
  copyStore(_world, side) {
    if (side.disk && !side.otherCopy) side.otherCopy = side.disk.copy();
  },
  switchCopy: (world, side) => side.otherCopy && world.switchCopy(side),
};
