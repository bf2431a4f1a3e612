import { isDeepStrictEqual } from "node:util";

/**
 * What the applications on both sides have seen, held against the promise. Each breach starts with the name of the
 * rule. A store that rolls back cannot keep every rule for the messages from before; those exceptions are spelt out.
 */
export class Ledger {
  messages = [];
  breaches = [];
  /** The keys of the messages that any commit has held. */
  storedKeys = new Set();
  #keys = new Map();
  #errors = new Set();
  #lastFirstDelivery = new Map();

  require(kept, rule, message, detail = "") {
    if (!kept) this.breaches.push(`${rule}: ${message ? `message ${message.n} ` : ""}${detail}`);
  }

  /** `life` is the sending process, or undefined for mail. */
  open(side, life, event, plan) {
    const n = this.messages.length;
    const data = { n, text: `${n},`.repeat(plan.bytes).slice(0, plan.bytes) };
    const message = { n, side, life, event, data, ...plan, deliveries: [], answers: [], outcomes: [], failures: [] };
    message.sentAt = Date.now();
    this.messages.push(message);
    return message;
  }

  keyed(message, key) {
    this.require((message.key ??= key) === key, "changed key", message);
    this.require((this.#keys.get(key) ?? message) === message, "shared key", message);
    this.#keys.set(key, message);
  }

  delivered(life, event, data, info) {
    const message = this.messages[data.n];
    const { deliveries, answers, side: sender } = message;
    const receiver = life.side;
    const intact = event === message.event && data.text === message.data.text && sender !== receiver;
    this.require(intact, "altered", message);
    this.keyed(message, info.key);
    this.require(!message.neverDelivered || rolledBack(sender, message), "delivered after no", message);
    // Nobody can flag a repeat if both sides have forgotten it, or if the sender has lost even its stream's id.
    // A receiver's store holds nothing of a delivery that an earlier process made and never got to ack.
    const unrecorded = !message.ackSeen && deliveries.every((other) => other.life !== life);
    const forgotten =
      receiver.hasForgotten || unrecorded || deliveries.every(({ stream }) => stream !== life.peerStream);
    if (deliveries.length === 0) this.#checkOrder(message, life);
    else if (!(rolledBack(sender, message) && forgotten)) {
      // Of two live owners, the one with the first copy may be the slower to deliver it.
      const overtaken = receiver.hadRival && deliveries.every((other) => other.redelivered);
      this.require(info.redelivered || overtaken, "unflagged repeat", message);
    }
    // A sender that rolled back gives the message a new id, and the receiver goes by ids.
    const sameId = (other) => other.id === info.id && other.stream === life.peerStream;
    const counts = (other) => other.life === life && (!rolledBack(sender, message) || sameId(other));
    this.require(!answers.some(counts), "delivered after ack", message, "in the same process");
    if (receiver.disk && !life.isDeposed && !rolledBack(sender, message) && !hasLost(receiver, message)) {
      this.require(!message.ackSeen, "delivered after ack", message, "whose ack the sender had");
    }
    const running = deliveries.some((other) => counts(other) && !other.answered);
    this.require(event === "listened" || !running, "handler started twice", message);
    const delivery = { ...info, message, life, stream: life.peerStream };
    deliveries.push(delivery);
    return delivery;
  }

  /** Returns the answer to give. Each is different, so that the sender can tell which one it got. */
  answer(delivery) {
    const { message, life, id, stream } = delivery;
    const text = `${message.n}.${message.answers.length}`.padEnd(message.replyBytes, "r");
    const outcome = { rejected: message.rejects, value: message.rejects || message.replyBytes ? text : undefined };
    const first = !message.answers.some((other) => other.life === life && other.id === id && other.stream === stream);
    delivery.answered = true;
    delivery.answeredAt = Date.now();
    if (!life.dead) message.answers.push({ life, id, stream, outcome, first });
    return outcome;
  }

  answerSeen(life, message, outcome) {
    if (life.dead) return;
    this.#conclude(life, message);
    this.checkAnswer(life, message, outcome);
  }

  checkAnswer(life, message, outcome) {
    if (life.dead) return;
    this.require(message.answers.length > 0, "false ack", message);
    const matches = message.answers.filter((answer) => answer.first && isDeepStrictEqual(answer.outcome, outcome));
    this.require(matches.length > 0, "wrong reply", message, JSON.stringify(outcome).slice(0, 80));
    const receiver = life.side.other;
    if (receiver.disk && !hasLost(receiver, message)) {
      const streams = [...receiver.disk.contents().streams.values()];
      const stored = message.answers.some(({ id, stream }) => streams.find((s) => s.id === stream)?.settled.has(id));
      this.require(stored, "ack before store", message);
    }
    message.ackSeen = true;
  }

  noteClearing(side) {
    for (const message of this.messages) message.mayBeCleared ||= message.side === side;
  }

  failed(life, message, error) {
    // The same error comes as an event and as a rejection.
    if (life.dead || this.#errors.has(error)) return;
    this.#errors.add(error);
    if (error.key) this.keyed(message, error.key);
    // A call that throws has no key: its message was never accepted.
    if (error.key) message.failures.push({ life, code: error.code, hadCaller: hasCaller(message, life) });
    if (error.code === "REJECTED" && error.cause.code === "TOO_MANY_ATTEMPTS") {
      this.require(mayBeFatal(message), "needless failure", message, "for its receiver's maxAttempts");
      return this.#conclude(life, message);
    }
    if (error.code === "REJECTED")
      return this.answerSeen(life, message, { rejected: true, value: error.cause.message });
    const justified = {
      EXPIRED: message.expiresAt <= Date.now(),
      ABORTED: message.controller?.signal.aborted || message.cancelled,
      CLEARED: life.hasCleared,
      TOO_MANY_ATTEMPTS:
        life.side.other.lives.length > life.side.limits.maxAttempts ||
        (life.side.limits.maxAttempts && life.side.other.hadRival),
      OUTBOX_FULL: life.side.limits.maxPendingMessages,
      // A server that stays silent for this long is taken for 1.x, which has no fragments.
      MESSAGE_TOO_LARGE: life.side.index === 0 && !life.side.limits.protocol && Date.now() - life.startedAt >= 32_000,
      STORE_UNAVAILABLE: life.side.disk?.slow,
      SUPERSEDED: life.ended,
      CLOSED: life.ended,
    };
    this.require(justified[error.code], "needless failure", message, error.code);
    this.#conclude(life, message);
    if (error.delivered !== "no") return;
    message.neverDelivered = true;
    this.require(message.deliveries.length === 0 || rolledBack(message.side, message), "delivered before no", message);
  }

  /** Once everything has settled. */
  checkNothingLost() {
    for (const message of this.messages) {
      const { life, side, outcomes, answers } = message;
      const senderLives = life && !life.dead && !life.ended;
      if (senderLives)
        this.require(message.awaited ? outcomes.length : answers.length + outcomes.length, "lost", message);
      // What the application dropped itself is no dead letter, and its process can die with the report unmade.
      const dropped = message.controller?.signal.aborted || message.mayBeCleared || message.cancelled;
      if (!message.stored || !side.disk || message.n < side.messagesAtLoss || dropped) continue;
      // An `erase` that is still under way deletes new mail too, and has to report it.
      if (!life && message.failures.some(({ code }) => code === "CLEARED")) continue;
      const handled = answers.length > 0 && !message.rejects;
      const isDeadLetter = deadLettersOf(side).some(({ n }) => n === message.n);
      this.require(handled || isDeadLetter, "lost", message, "after it was stored");
    }
  }

  checkDeadLetters(side) {
    const letters = deadLettersOf(side);
    for (const { n, key, code, delivered } of letters) {
      const message = this.messages[n];
      const justified = {
        REJECTED: ((message.rejects && message.answers.length > 0) || mayBeFatal(message)) && delivered === "yes",
        EXPIRED: message.expiresAt <= Date.now(),
        TOO_MANY_ATTEMPTS: side.limits.maxAttempts,
        MESSAGE_TOO_LARGE: side.index === 0 && !side.limits.protocol,
        SUPERSEDED: message.life?.ended,
      };
      this.keyed(message, key);
      this.require(justified[code], "needless dead letter", message, code);
      const isTrue = delivered !== "no" || message.deliveries.length === 0 || rolledBack(side, message);
      this.require(isTrue, "delivered despite dead letter", message);
    }
    for (const message of this.messages) {
      // A resent message loses its letter, and `checkNothingLost` sees that it is handled or gets another.
      if (message.side !== side || !side.disk || message.n < side.messagesAtLoss || message.resent) continue;
      for (const { life, code, hadCaller } of message.failures) {
        // The report comes first while the store is down, so a process that stopped may not have written it.
        if (hadCaller || code === "ABORTED" || code === "CLEARED" || life.dead || life.ended) continue;
        // Dead letters are not fenced, so an earlier owner's verdict on the same message can land last.
        const isKept = letters.some((letter) => letter.n === message.n && (letter.code === code || life.number > 0));
        this.require(isKept, "no dead letter", message, code);
      }
    }
  }

  #conclude(life, message) {
    this.require(!message.outcomes.includes(life) || rolledBack(message.side, message), "reported twice", message);
    message.outcomes.push(life);
  }

  #checkOrder(message, receiverLife) {
    const { side, life, event, n } = message;
    if (receiverLife.isDeposed || rolledBack(side, message) || this.#isLeftWithRival(message, receiverLife)) return;
    // Mail joins the stream when it is read.
    const source = !life ? "mail" : side.disk && !side.hadRival ? "store" : life.number;
    const lanes = [`${side.index} ${source}`, `${side.index} ${source} ${event}`];
    const [lastOfAll, lastOfEvent] = lanes.map((lane) => this.#lastFirstDelivery.get(lane) ?? -1);
    this.require(n > lastOfEvent, "out of order", message);
    this.require(n > lastOfAll || this.#mayBePassed(message), "out of order", message, "among other events");
    this.#lastFirstDelivery.set(lanes[0], Math.max(n, lastOfAll)).set(lanes[1], n);
  }

  /** Its sender gave it up and went on with another of two live owners, which this one cannot know. */
  #isLeftWithRival({ n, life, failures }, receiverLife) {
    const later = this.messages.slice(n + 1).filter((other) => other.life === life);
    const hasHadLater = later.some(({ deliveries }) => deliveries.some((delivery) => delivery.life === receiverLife));
    return failures.length > 0 && receiverLife.replaced && !hasHadLater;
  }

  /** Other events pass one that waits for a listener or for its handler's room, or that is slow and fills a limit. */
  #mayBePassed(message) {
    const { side, event } = message;
    const { limits, wasSqueezed } = side.other;
    const mayFill = limits.windowMessages || limits.windowBytes || wasSqueezed || side.limits.maxPendingMessages;
    if (event === "serial") return true;
    if (event === "instant" || !mayFill) return false;
    const wasSlow = ({ message, answeredAt = Date.now() }) => answeredAt - message.sentAt >= 250;
    const deliveries = this.messages.flatMap((other) =>
      other.side === side && other.event === event ? other.deliveries : [],
    );
    return deliveries.some(wasSlow) || (deliveries.length > 0 && wasSlow({ message }));
  }
}

/** Whether the receiver may take the message for one that kills it: a process had it, and did not close in order. */
function mayBeFatal({ side: { other }, deliveries }) {
  const tries = Math.max(2, other.limits.maxAttempts);
  // A process can die between counting a try and starting it.
  return (
    other.disk &&
    other.lives.length >= tries &&
    (deliveries.length > 0 || other.lives.some(({ dead }) => dead) || other.hadRival)
  );
}

/** A resent dead letter starts again under a new id, as a message does whose store has rolled back. */
function rolledBack(side, message) {
  return message.n < side.messagesAtRollback || message.resent === true;
}

/** Whether the receiver's store may have lost its answer. */
function hasLost(receiver, message) {
  return rolledBack(receiver, message) || message.n < receiver.messagesAtErasure;
}

/** Whether a promise in this process waits for the message. */
function hasCaller({ life: sender, call, stored }, life) {
  return sender === life && (call === "emitWithAck" || (call === "enqueue" && !stored));
}

function deadLettersOf({ disk, otherCopy }) {
  return [disk, otherCopy].flatMap((each) => each?.deadLetters() ?? []);
}
