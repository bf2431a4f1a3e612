import { NAMES, ROOMS } from "./names.js";

/**
 * Who may be in which room, from the calls alone. Calls of one hub take effect in the order they were made; calls of
 * different hubs are ordered only when one had ended before the other began. Moments are a count of events.
 */
export class Memberships {
  #moment = 0;
  #changes = [];
  #reads = [];
  /** Memberships whose row or index entry a late write may have put back or removed. */
  #inDoubt = [];

  constructor(world) {
    this.world = world;
  }

  /** Follows a join or a leave. One that fails, or whose process dies, may or may not take effect. */
  change(process, room, name, member, promise) {
    const change = { process, room, name, member, start: ++this.#moment, end: Infinity, isSure: false };
    this.#changes.push(change);
    const ended = () => Object.assign(change, { end: ++this.#moment, endedAt: this.world.time.now, isSure: true });
    return promise.then(() => process.dead || ended());
  }

  /** Begins a send to a room, or a `members()`. */
  read(process, room) {
    return { process, room, start: ++this.#moment };
  }

  /** The same for several rooms, or with null for every peer. */
  readGroup(process, { rooms, except, isOnline }) {
    const { time, store } = this.world;
    const stored = NAMES.filter((name) => store.memory.describe(name));
    this.world.count(rooms ? "several rooms" : "everyone");
    return { ...this.read(process, String(rooms ?? "all")), rooms, except, isOnline, since: time.now, stored };
  }

  /** A removal is a leave of every room. */
  removal(process, name, promise) {
    return Promise.all(ROOMS.map((room) => this.change(process, room, name, false, promise)));
  }

  /** The read has shown that `name` is in the room, or is not. It is judged once every call has ended. */
  saw(read, name, member) {
    const { world } = this;
    if (read.except?.includes(name)) return world.require(!member, "wrong members", `${name} was excepted`);
    if (read.isOnline && member) world.presence.saw(name, true, read.since);
    if (read.isOnline && !member && world.presence.mayHaveBeenOffline(name, read.since)) return;
    if (read.rooms !== null) return void this.#reads.push({ ...read, name, member, end: ++this.#moment });
    const mayBeGone = world.removals.mayHaveHit(name, read.since) || world.absences.mayHaveExpired(name, read.since);
    world.require(member || mayBeGone || !read.stored.includes(name), "wrong members", `all() lacks ${name}`);
  }

  sawAll(read, names) {
    const isKnown = names.every((name) => NAMES.includes(name));
    this.world.require(isKnown && new Set(names).size === names.length, "wrong members", `${read.room}: ${names}`);
    for (const name of NAMES) this.saw(read, name, names.includes(name));
  }

  looked(process, name) {
    process.lookedAtRoomsOf.set(name, ++this.#moment);
  }

  /**
   * An expiry is a leave of every room. It must undo the joins that had ended when it looked the rooms up, and must
   * spare those that begin after the name is deleted. A join in between is at the same time, and may go either way.
   */
  nameDeleted(process, name) {
    const deletedAt = ++this.#moment;
    const start = process.lookedAtRoomsOf.get(name) ?? deletedAt;
    this.#changes.push({ expiredBy: process, name, member: false, start, deletedAt, end: Infinity, isSure: false });
  }

  /** The `expired` event says that the memberships have been freed. */
  expired(process, name) {
    const expiry = this.#changes.findLast((change) => change.expiredBy === process && change.name === name);
    this.world.require(expiry, "false expiry", `${name} was not deleted`);
    if (expiry) Object.assign(expiry, { end: ++this.#moment, isSure: true });
  }

  /** The documented limit: a write that lands after its caller saw it fail can undo a later change. */
  landedLate(room, name, member, isMemberRow) {
    const moment = ++this.#moment;
    const onlyRepeatsJoins = member && isMemberRow && this.#changesOf(room, name).every((change) => change.member);
    if (onlyRepeatsJoins) return;
    this.#inDoubt.push({ room, name, since: moment });
  }

  /** Whether a join was under way at that time, or has been made since. */
  joinedSince(time) {
    return this.#changes.some(({ member, endedAt = Infinity }) => member && endedAt >= time);
  }

  mayHold(room, name) {
    return this.#changesOf(room, name).some((change) => change.member);
  }

  checkReads() {
    for (const read of this.#reads) {
      const { room, name, member } = read;
      const shows = (each) => this.#mayShow({ ...read, room: each });
      const { rooms = [room] } = read;
      this.world.require(
        member ? rooms.some(shows) : rooms.every(shows),
        "wrong members",
        `${name} was ${member ? "in" : "not in"} ${room}`,
      );
    }
  }

  /**
   * Whether a row may outlast the run. Only a join that no leave or expiry has followed leaves one: a name that was
   * only added to a room starts its retention at its first mail.
   */
  mayRemain(room, name) {
    const changes = this.#changesOf(room, name);
    const undoes = (later, join) => !later.member && (later.isSure || later.expiredBy) && precedes(join, later);
    const lasts = (join) => join.member && !changes.some((later) => undoes(later, join));
    return changes.some(lasts) || this.#isInDoubt(room, name, Infinity);
  }

  /** Nothing that a process began takes effect after this. */
  processGone(process) {
    for (const change of this.#changes) {
      if (change.process === process && change.end === Infinity) change.end = ++this.#moment;
    }
  }

  #mayShow(read) {
    if (this.#isInDoubt(read.room, read.name, read.end)) return true;
    const changes = this.#changesOf(read.room, read.name).filter((change) => !precedes(read, change));
    const done = changes.filter((change) => change.isSure && precedes(change, read));
    if (!read.member && done.length === 0) return true;
    return changes.some((change) => change.member === read.member && !done.some((later) => replaces(later, change)));
  }

  #isInDoubt(room, name, moment) {
    return this.#inDoubt.some((doubt) => doubt.room === room && doubt.name === name && doubt.since < moment);
  }

  #changesOf(room, name) {
    return this.#changes.filter((change) => change.name === name && (change.expiredBy || change.room === room));
  }
}

function precedes(first, second) {
  return first.process && first.process === second.process ? first.start < second.start : first.end < second.start;
}

function replaces(later, change) {
  return change.expiredBy ? change.deletedAt < later.start : precedes(change, later);
}
