import { encodeBody } from "../../src/protocol/codec.js";
import { DEFAULT_LIMITS } from "../../src/protocol/limits.js";
import { Pending } from "../../src/transport/sending/pending.js";
import { encodeMessages } from "../../src/transport/persistence/records.js";
import { Disk, NAME } from "./disk.js";
import { Ledger } from "./ledger.js";
import { Life } from "./life.js";
import { Memory } from "./memory.js";
import { Link } from "./network.js";
import { pinGlobals, Time } from "./time.js";

const MAX_SETTLING_ROUNDS = 3000;

/** A client (side 0) and a server (side 1), with the network and the stores between and beneath them. */
class World {
  ledger = new Ledger();
  links = [];
  /** Every packet that each side has sent. */
  history = [[], []];

  constructor(time, { sides, maxHttpBufferSize, lacksSignals }) {
    Object.assign(this, { time, maxHttpBufferSize, lacksSignals });
    this.sides = sides.map(({ store, ...settings }, index) => ({
      ...settings,
      index,
      disk: store === "none" ? undefined : new Disk(time, store === "slow", this.ledger),
      lives: [],
      memory: new Memory(),
      /** Messages before these come from a time that the store has forgotten: in a rollback, or also in a switch. */
      messagesAtLoss: 0,
      messagesAtRollback: 0,
      messagesAtErasure: 0,
      hasForgotten: false,
    }));
    for (const side of this.sides) {
      side.other = this.sides[1 - side.index];
      this.start(side);
    }
    this.connect();
  }

  get link() {
    return this.links.at(-1);
  }

  get running() {
    return this.sides.flatMap((side) => side.lives.filter((life) => !life.dead));
  }

  start(side) {
    if (side.life) {
      side.life.replaced = true;
      side.hasForgotten ||= !side.disk;
    }
    side.lives.push((side.life = new Life(this, side)));
  }

  /** The side's machine is turned off, and the one with the other copy of its store is turned on. */
  switchCopy(side) {
    for (const life of side.lives) life.kill();
    [side.disk, side.otherCopy] = [side.otherCopy, side.disk];
    Object.assign(side, { rolledBack: true, hasForgotten: true, messagesAtRollback: this.ledger.messages.length });
    this.start(side);
    this.connect();
  }

  connect(lives = this.sides.map((side) => side.life)) {
    if (lives.some((life) => life.ended)) return;
    const link = new Link(
      lives.map((life) => life.nextSocket()),
      ({ index }, packet) => {
        this.history[index].push(packet);
        const bytes = typeof packet[1] === "string" ? packet[1].length : (packet[1].length * 4) / 3;
        this.ledger.require(packet[0] !== "socketgd" || bytes < this.maxHttpBufferSize, "frame too large");
      },
    );
    this.links = [...this.links.slice(-2), link];
    for (const life of lives) life.connected();
  }

  mail(side, event, { bytes, replyBytes, rejects }) {
    const message = this.ledger.open(side, undefined, event, { bytes, replyBytes, rejects, stored: true });
    const pending = new Pending("worker", message.n, encodeBody([event, message.data], DEFAULT_LIMITS));
    pending.acceptedAt = this.time.now;
    const mail = [{ id: `mail-${message.n}`, messages: 1, bytes: encodeMessages([pending]) }];
    const append = { writer: "worker", sequence: message.n + 1, mail, maxMessages: 1e6, maxBytes: 1e9 };
    side.disk.apply({ name: "append", args: [NAME, append] });
  }

  /** One round of everything working as it should. Returns whether anything happened. */
  async flow() {
    let moved = false;
    for (const { disk, index } of this.sides) {
      while (disk?.advance()) moved = true;
      if (disk?.giveHints()) moved = true;
      for (const link of this.links) while (link.carry(index)) moved = true;
    }
    await this.time.endTick();
    return moved;
  }

  /** Stops the faults, and runs until nothing is left to happen, timers included. */
  async settle() {
    for (const { memory } of this.sides) memory.bytes = Infinity;
    for (let rounds = 0; rounds < MAX_SETTLING_ROUNDS; rounds++) {
      let moved = await this.flow();
      if (this.ledger.breaches.length > 0) return;
      for (const life of this.running) {
        if (life.listenLate) moved = true;
        life.listenLate?.();
        while (life.answer(0)) moved = true;
      }
      await this.time.endTick();
      if (moved || (await this.flow())) continue;
      const ended = this.sides.find((side) => side.life.ended);
      if (ended) this.start(ended);
      else if (this.link.cut || this.link.sockets.some(({ life }) => life.replaced)) this.reconnect();
      else if (!this.time.fireNext()) return;
    }
    this.ledger.require(false, "unsettled", null, "it never comes to rest");
  }

  reconnect() {
    for (const life of this.running) life.socket?.disconnect();
    this.connect();
  }

  checkLeftovers() {
    const { ledger } = this;
    for (const { life, disk, other, index } of this.sides) {
      const { outbox, inbox } = life.channel.endpoint;
      const stored = disk?.contents();
      // What an earlier stream left is bounded by maxStreams, as its sender can never confirm it.
      const stream = other.life.channel.endpoint.outbox.stream;
      const left = {
        pending: life.gd.stats().pending + outbox.messages.size,
        memory: life.channel.endpoint.inbox.cost - oldStreamsCost(inbox),
        parked: life.channel.endpoint.queue?.parked?.length,
        unanswered: life.gd.stats().unanswered,
        replies: inbox.streams.get(stream)?.replies.size,
        gaps: inbox.streams.get(stream)?.settled.ranges.length > 2,
        storedMessages: stored?.messages.size,
        storedReplies: stored?.streams.get(stream)?.replies.size,
        mail: stored?.mail.length,
      };
      for (const [what, count] of Object.entries(left)) ledger.require(!count, "leftover", null, `${what} on ${index}`);
    }
  }

  checkResets() {
    const { ledger, sides } = this;
    const lostState = sides.some((side) => side.rolledBack || side.hadRival);
    for (const { lives, other } of sides) {
      for (const life of lives) {
        const restarted = life.resets.includes("peer-restarted");
        const unreported = (reset) => !life.dead && !life.ended && !reset;
        const senders = [...life.heardFrom].filter(Boolean).length;
        ledger.require(other.disk || senders < 2 || !unreported(life.resets.length), "unreported restart");
        ledger.require(
          !life.lostCommits || !unreported(life.resets.includes("store-lost-state")),
          "unreported rollback",
        );
        ledger.require(!restarted || other.lives.length > 1 || lostState, "false reset");
        ledger.require(lostState || life.resets.every((reason) => reason === "peer-restarted"), "false reset");
      }
    }
  }
}

function oldStreamsCost({ streams, current }) {
  const old = [...streams.values()].filter((stream) => stream !== current);
  return old.flatMap(({ unsettled }) => unsettled.values()).reduce((sum, { cost }) => sum + cost, 0);
}

/** Plays a schedule, lets everything settle, and throws if the promise was broken. Returns the ledger. */
export async function playWith(schedule, actions) {
  const time = new Time();
  const unpin = pinGlobals(time);
  try {
    // From here on this is a microtask, so a `nextTick` comes after all the others.
    await Promise.resolve();
    const world = new World(time, schedule);
    const { ledger } = world;
    const check = () => {
      if (ledger.breaches.length > 0) throw new Error(ledger.breaches[0]);
    };
    for (const { action, side, pick, sameTick, message } of schedule.steps) {
      await actions[action](world, world.sides[side], pick, message);
      if (!sameTick) await time.endTick();
      check();
    }
    await world.settle();
    for (const side of world.sides) {
      if (!side.otherCopy) continue;
      world.switchCopy(side);
      await world.settle();
    }
    ledger.checkNothingLost();
    for (const side of world.sides) ledger.checkDeadLetters(side);
    check();
    // Nothing waits for a last confirmation, so only the next connection makes up for one that was dropped.
    if (world.link.tampered) {
      world.reconnect();
      await world.settle();
    }
    world.checkLeftovers();
    world.checkResets();
    check();
    return ledger;
  } finally {
    unpin();
  }
}
