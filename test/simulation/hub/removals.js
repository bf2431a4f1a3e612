import { ROOMS } from "./names.js";

/** The calls of `remove()`: what each may drop, and what must be gone when it has resolved. */
export class Removals {
  #removals = [];

  constructor(world) {
    this.world = world;
  }

  follow(process, name, remove) {
    const { time, ledger, memberships, store } = this.world;
    const removal = { process, name, from: time.now, until: Infinity, firstLater: ledger.messages.length };
    const letters = this.#deadLettersOf(name);
    const tenures = store.history.of(name).tenures.length;
    this.#removals.push(removal);
    const removed = remove().then(
      () => {
        Object.assign(removal, { until: time.now, isDone: !process.dead });
        if (removal.isDone) this.#checkGone(removal, letters, tenures);
      },
      (error) => {
        removal.until = time.now;
        throw error;
      },
    );
    // A client that keeps coming back on other nodes can outlast every attempt.
    return memberships.removal(process, name, removed).catch((error) => {
      if (error.code !== "SUPERSEDED" || !this.world.wasContended(name)) throw error;
    });
  }

  isUnderWay(process, name) {
    return this.#of(name).some((removal) => removal.process === process && removal.until === Infinity);
  }

  wasCalledOn(process, name, since) {
    return this.#of(name).some((removal) => removal.process === process && removal.until >= since);
  }

  mayHaveHit(name, since) {
    return this.#of(name).some(({ until }) => until >= since);
  }

  /** A hub's own later sends are safe from its removal. A peer object that was removed sends nothing more. */
  mayDrop({ name, message }) {
    if (message.isUpward) return false;
    if (message.stay) return this.mayHaveHit(name, message.stay.loadedAt);
    const isBefore = ({ process, firstLater, until }) =>
      process === message.sender ? message.n < firstLater : message.sentAt <= until;
    return this.#of(name).some(isBefore);
  }

  /** What was stored before a removal must not be sent on any connection that is made after it. */
  forbids({ name, message, storedAt }, receiver) {
    if (message.isUpward || message.sender.metStoreFault) return false;
    const connectedAt = receiver.socket.lastConnection.sockets[1].handshake.issued;
    return this.#of(name).some(({ isDone, from, until }) => isDone && storedAt < from && until < connectedAt);
  }

  #checkGone({ process: remover, name, from }, letters, tenures) {
    const { world } = this;
    const { memory, history } = world.store;
    world.count("removal");
    const left = this.#deadLettersOf(name).filter((id) => letters.includes(id));
    // A write that was seen to fail, or that an earlier owner repeats, can bring a dead letter back.
    const mayReturn = world.processes.some((process) => process.metStoreFault) || world.wasContended(name);
    world.require(left.length === 0 || mayReturn, "left by removal", `a dead letter of ${name}`);
    const isServed = world.clients.some((client) => client.name === name && !client.isAway);
    const isCalled = [...world.openCalls].some(({ label }) => label !== "remove()");
    // Another hub's send may go either way, also one that had long waited for room in the mailbox.
    const isOverlapped = [...history.of(name).mailedAt].some(([process, at]) => process !== remover && at >= from);
    const isMailed = isOverlapped || world.ledger.messages.some(({ sentAt }) => sentAt >= from - 200);
    const isClaimed = history.of(name).tenures.length > tenures + 1;
    if (isServed || isCalled || isMailed || isClaimed || mayReturn || world.memberships.joinedSince(from)) return;
    world.count("quiet removal");
    world.require(!memory.describe(name), "left by removal", `the name ${name}`);
    for (const room of ROOMS) world.require(!memory.getRows(`room:${room}`, [name])[0], "left by removal", room);
  }

  #deadLettersOf(name) {
    const rows = this.world.store.memory.scanRows("dead-letters", { limit: 10_000 });
    return rows.map(({ key }) => key).filter((key) => key.endsWith(`:${name}`));
  }

  #of(name) {
    return this.#removals.filter((removal) => removal.name === name);
  }
}
