import { isJustified } from "./failure-codes.js";

/** Makes a payload large enough for a room to share it. */
const PADDING = ".".repeat(16_384);

const numberIn = (data) => parseInt(String(data).slice("<message ".length));

/**
 * What the applications have seen of each message, held against the promise. A message has one copy for each name
 * that it is for; one that a client sends has a single copy, under its sender's name.
 */
export class Ledger {
  messages = [];
  #keys = new Map();
  #lastFirstDelivery = new Map();

  constructor(world) {
    this.world = world;
  }

  /** `sender` is the sending process. First deliveries to a name are in order among messages of the same `lane`. */
  open(about) {
    const n = this.messages.length;
    const { now } = this.world.time;
    const expiresAt = now + (about.plan.ttlMs ?? Infinity);
    const data = `<message ${n}>${about.plan.isLarge ? PADDING : ""}`;
    const message = { ...about, n, data, sentAt: now, expiresAt, copies: new Map() };
    this.messages.push(message);
    return message;
  }

  /** Undefined, and a breach, if the message was not meant for that name. */
  find(data, name) {
    const message = this.messages[numberIn(data)];
    const isMeant =
      message !== undefined && message.data === data && (message.read !== undefined || message.name === name);
    this.world.require(isMeant, "wrong user", `${String(data).slice(0, 20)} turned up under ${name}`);
    return isMeant ? this.copyOf(message, name) : undefined;
  }

  /** The same for a receiver. What a client sends arrives under the name of the user that it is logged in as. */
  findDelivered(data, name) {
    const message = this.messages[numberIn(data)];
    return this.find(data, message?.mayReach?.(name) ? message.name : message?.isUpward ? `user ${name}` : name);
  }

  copyOf(message, name) {
    let copy = message.copies.get(name);
    if (copy) return copy;
    copy = { message, name, key: undefined, deliveries: [], failures: [], isStored: false, ackSeenBy: undefined };
    message.copies.set(name, copy);
    if (message.read) this.world.memberships.saw(message.read, name, true);
    this.#require(!message.hasAllCopies, "wrong members", copy, "has no outcome");
    return copy;
  }

  /** A packet leaves a socket. `text` is its content, with any base64 decoded. */
  transmitted(text) {
    for (const [, n] of text.matchAll(/<message (\d+)>/g)) {
      this.world.require(this.world.time.now < this.messages[n].expiresAt, "sent late", `message ${n}`);
    }
  }

  /** `receiver` is a client's process, or one stay of a peer in a node's memory. */
  delivered(receiver, copy, { key, redelivered }) {
    const { message, deliveries } = copy;
    const { time, setting } = this.world;
    this.#keyed(copy, key);
    this.#require(message.isUpward === receiver.isPeer, "wrong user", copy, "came back to its sender");
    this.#require(!message.neverSent && !copy.neverDelivered, "delivered after no", copy);
    // Only the sender watches the deadline. What left just before it is still on the wire after it, and can then have
    // to wait until a handler ends.
    const isInTime = time.now <= message.expiresAt + setting.networkMs || receiver.gotRoomAt === time.now;
    this.#require(isInTime || message.isUpward, "delivered late", copy);
    this.#require(!receiver.mustKnowItIsDeposed, "delivered by a former owner", copy);
    this.#require(!this.world.removals.forbids(copy, receiver), "delivered after removal", copy);
    if (deliveries.length === 0) this.#checkOrder(receiver, copy);
    else this.#checkRepeat(receiver, copy, redelivered);
    const delivery = { receiver, redelivered, answer: undefined };
    deliveries.push(delivery);
    return delivery;
  }

  /** Each answer is different, so that the sender can tell whose it got. */
  answer(copy, delivery) {
    const { n, plan } = copy.message;
    delivery.answer = `${plan.rejects ? "rejection" : "reply"} ${n} ${copy.name} ${copy.deliveries.indexOf(delivery)}.`;
    return delivery.answer;
  }

  /** An `enqueue` has resolved. */
  stored(copy, key, isInStore) {
    this.#keyed(copy, key);
    this.#require(isInStore, "enqueue before store", copy);
    copy.isStored = true;
    copy.storedAt = this.world.time.now;
    this.world.count("stored");
  }

  replied(copy, reply, seenBy) {
    const answers = copy.deliveries.flatMap(({ answer }) => answer ?? []);
    this.#require(answers.length > 0 && !copy.message.plan.rejects, "false ack", copy);
    this.#require(answers.includes(reply), "wrong reply", copy, String(reply));
    copy.ackSeenBy ??= seenBy;
    this.world.count("ack");
  }

  /** `failure` is an error or a dead letter. */
  failed(copy, { code, delivered, key, message: text, reason = text }, at = this.world.time.now) {
    if (key) this.#keyed(copy, key);
    this.#require(isJustified(this.world, code, copy, at, reason), "needless failure", copy, code);
    this.#require((delivered === "yes") === (code === "REJECTED"), "wrong verdict", copy, `${code} ${delivered}`);
    copy.failures.push(code);
    this.world.count(code);
    if (delivered !== "no") return;
    copy.neverDelivered = true;
    this.#require(copy.deliveries.length === 0, "delivered before no", copy, code);
  }

  /** A send to a room has failed as a whole, so no member may get it. */
  refused(message, error) {
    const copy = { message, name: message.read.room, deliveries: [], failures: [] };
    this.failed(copy, error);
    this.#require(message.copies.size === 0, "delivered before no", copy, error.code);
    message.neverSent = true;
  }

  /** Once everything has settled. */
  checkEndings(deadLetters) {
    for (const letter of deadLetters) {
      const copy = this.find(letter.data, letter.name);
      if (copy) this.#checkDeadLetter(copy, letter);
    }
    for (const message of this.messages) for (const copy of message.copies.values()) this.#checkNotLost(copy);
  }

  #checkDeadLetter(copy, letter) {
    // A dead letter is written before the store lets the message go. A kill, a store failure or a takeover between the
    // two leaves an "unknown" letter for a message that lives on, and that nobody has reported.
    const { wasDisturbed } = this.world;
    const mayBeSpare = letter.delivered !== "no" && (wasDisturbed || this.world.wasContended(copy.name));
    this.#require(!copy.ackSeenBy || mayBeSpare, "needless dead letter", copy, letter.code);
    // A sender that dies just after it has made its letter a "no" leaves that letter as the only report.
    const isReported = copy.failures.length > 0 || copy.message.sender.dead;
    this.#require(isReported || mayBeSpare, "unreported dead letter", copy, letter.code);
    this.#require(letter.code !== "ABORTED" && letter.code !== "CLEARED", "needless dead letter", copy, letter.code);
    this.failed(copy, letter, letter.failedAt.getTime());
    copy.isDeadLetter = true;
    this.world.count("dead letter");
  }

  #checkNotLost(copy) {
    const { message, deliveries, failures } = copy;
    const { plan, sender, client } = message;
    const isAcked = !plan.rejects && deliveries.some(({ answer }) => answer);
    // A removal deletes the dead letters too.
    const mayBeUnreported = this.world.wasDisturbed || this.world.wasContended(copy.name);
    if (this.world.removals.mayDrop(copy) && (failures.length > 0 || mayBeUnreported)) return;
    if (isAcked || copy.isDeadLetter || client?.holds(message)) return;
    // What a room's member misses of an `enqueue` becomes a dead letter, if the hub can still write one.
    const isMissed = message.read && plan.call === "enqueue" && failures.includes("OUTBOX_FULL");
    this.#require(!isMissed || sender.dead || sender.metStoreFault, "lost", copy, "has no dead letter");
    if (copy.isStored) this.#require(this.#wasDropped(copy), "lost", copy, "after it was stored");
    else if (plan.call === "emit" || client) {
      // A sender that dies takes with it what no `enqueue` had resolved for.
      this.#require(failures.length > 0 || sender.dead || this.#wasDropped(copy), "lost", copy);
    }
  }

  /** Aborted and cleared messages are not kept, since the application dropped them itself. They are still reported. */
  #wasDropped(copy) {
    const { world } = this;
    const { message, name, failures } = copy;
    if (failures.includes("ABORTED") || failures.includes("CLEARED")) return true;
    // The report follows the store's answer, which a kill, a store failure or a takeover can keep from arriving.
    const mayBeUnreported = message.isUpward ? message.sender.dead : world.wasDisturbed || world.wasContended(name);
    return mayBeUnreported && (message.signal?.aborted || world.wasCleared(copy));
  }

  #checkRepeat(receiver, copy, redelivered) {
    const { deliveries, ackSeenBy } = copy;
    this.world.count("repeat");
    // The first copy left unflagged, and a slow node can handle it after the flagged one has reached another peer: the
    // same name's next owner, or the next user of a client with no store.
    const isOtherUsers = receiver.isPeer && deliveries.every((other) => other.receiver.name !== receiver.name);
    const isOvertaken = (receiver.isDeposed || isOtherUsers) && deliveries.every((other) => other.redelivered);
    this.#require(redelivered || isOvertaken, "unflagged repeat", copy);
    const isSameReceiver = deliveries.some((other) => other.receiver === receiver);
    this.#require(!isSameReceiver, "handled twice", copy, "by the same receiver");
    // A receiver without a store forgets its acks. A node that has lost the peer can still start a message. One user's
    // peer knows nothing of what another's has acked.
    // A removal forgets what a peer has acked.
    const isForgotten = receiver.isPeer && this.world.removals.mayHaveHit(receiver.name, copy.message.sentAt);
    const mayRepeat = !receiver.isDurable || receiver.isDeposed || isOtherUsers || isForgotten;
    this.#require(!ackSeenBy || mayRepeat, "delivered after ack", copy);
    const wasHandedOver = deliveries.some(
      (other) => other.mustBeStored && other.receiver.storedItsAcks && other.receiver.name === receiver.name,
    );
    // An expiry forgets the acks that a client never got.
    const mayHaveExpired = this.world.absences.mayHaveExpired(receiver.name, copy.message.sentAt);
    this.#require(!wasHandedOver || mayRepeat || mayHaveExpired, "handled twice", copy, "after a handover");
  }

  #checkOrder(receiver, copy) {
    // A node that has lost the peer can still start a message, which its sender may have given up meanwhile.
    if (receiver.isDeposed) return;
    const { lane, n } = copy.message;
    const key = `${lane} ${copy.name}`;
    this.#require(n > (this.#lastFirstDelivery.get(key) ?? -1), "out of order", copy);
    this.#lastFirstDelivery.set(key, n);
  }

  #keyed(copy, key) {
    this.#require((copy.key ??= key) === key, "changed key", copy);
    this.#require((this.#keys.get(key) ?? copy) === copy, "shared key", copy);
    this.#keys.set(key, copy);
  }

  #require(isKept, rule, { message, name }, detail = "") {
    if (!isKept) this.world.require(false, rule, `message ${message.n} of ${name} ${detail}`);
  }
}
