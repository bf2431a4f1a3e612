// The calls with which an application looks at its own messages, gives one up, sends one again, or deletes them all.
import { NAME } from "./disk.js";

/** A call may fail only for a store that fails, a full outbox or an object that has stopped. */
function excuse({ ledger }, life) {
  return (error) => {
    const justified = {
      STORE_UNAVAILABLE: life.side.disk?.slow,
      OUTBOX_FULL: life.side.limits.maxPendingMessages,
      SUPERSEDED: life.ended,
      CLOSED: life.ended,
    };
    ledger.require(justified[error.code], "needless failure", null, error.stack);
  };
}

/** Whether nothing can have ended the message yet. */
function isUntouched(message) {
  const { answers, failures, outcomes, cancelled, controller, expiresAt, mayBeCleared, side } = message;
  const mayBeGivenUp = cancelled || controller?.signal.aborted || expiresAt <= Date.now() || mayBeCleared;
  const isLimited = side.limits.maxAttempts || side.other.limits.maxAttempts || Date.now() - message.sentAt > 30_000;
  return answers.length + failures.length + outcomes.length === 0 && !mayBeGivenUp && !isLimited;
}

function checkList({ ledger }, life, earlier, list) {
  if (life.dead || life.isDeposed) return;
  for (const { key, event, data, sent } of list) {
    const message = ledger.messages[data.n];
    ledger.keyed(message, key);
    ledger.require(message.side === life.side && message.event === event, "altered", message, "in pending()");
    ledger.require(sent || message.deliveries.length === 0, "delivered though not sent", message);
    ledger.require(message.resent || !message.outcomes.includes(life), "pending after its report", message);
  }
  for (const message of earlier) {
    const isHeld = message.life === life || (message.life && message.stored && life.side.disk);
    const isListed = list.some(({ data }) => data.n === message.n);
    ledger.require(isListed || !isHeld || !isUntouched(message), "missing from pending()", message);
  }
}

export const OUTBOX_ACTIONS = {
  listPending(world, side) {
    const { life } = side;
    const earlier = world.ledger.messages.filter((message) => message.side === side);
    life.gd.pending({ limit: 1000 }).then((list) => checkList(world, life, earlier, list), excuse(world, life));
  },

  cancel(world, side, pick) {
    const { ledger } = world;
    const { life } = side;
    const known = ledger.messages.filter((message) => message.side === side && message.key);
    const message = known.at(-1 - (pick % Math.min(known.length, 6)));
    if (!message) return;
    const mustBeFound = message.life === life && isUntouched(message) && !life.ended;
    message.cancelled = true;
    const check = (verdict) => {
      if (life.dead) return;
      ledger.require(verdict || !mustBeFound, "not cancelled", message);
      ledger.require(!verdict || message.outcomes.includes(life), "cancelled with no report", message);
      if (verdict !== "no") return;
      message.neverDelivered = true;
      ledger.require(message.deliveries.length === 0 || message.resent, "delivered before no", message, "of cancel()");
    };
    life.gd.cancel(message.key).then(check, excuse(world, life));
  },

  resendLetter(world, { life }, pick) {
    const { deadLetters } = life.gd;
    const resendOne = (letters) => {
      const letter = letters[pick % letters.length];
      if (!letter || life.dead) return undefined;
      world.ledger.messages[letter.data.n].resent = true;
      return deadLetters.resend(letter.id);
    };
    deadLetters.list().then(resendOne).catch(excuse(world, life));
  },

  /** The process may be killed at any step of it, or its successor may start too early. */
  async erase(world, side, pick) {
    const { ledger } = world;
    const { life, disk } = side;
    if (life.ended) return;
    Object.assign(life, { ended: true, hasCleared: true });
    Object.assign(side, { hadRival: true, hasForgotten: true, messagesAtErasure: ledger.messages.length });
    ledger.noteClearing(side);
    const earlier = ledger.messages.filter((message) => message.side === side);
    const check = () => {
      if (life.dead || side.life !== life) return;
      for (const message of earlier) {
        const isDue = message.life === life && message.answers.length === 0;
        ledger.require(!isDue || message.outcomes.length > 0, "lost", message, "in erase()");
      }
      if (!disk) return;
      ledger.require(!disk.store.describe(NAME) && disk.deadLetters().length === 0, "left after erase()");
    };
    life.gd.erase().then(check, excuse(world, life));
    for (let rounds = pick % 16; rounds > 0; rounds--) await world.flow();
    if (pick & 16) life.kill();
    world.start(side);
    world.connect();
  },
};
