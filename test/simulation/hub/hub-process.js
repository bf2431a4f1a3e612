import { createHub } from "socketgd/server";
import { EVENT, handlerFor, reporterFor, send } from "./application.js";
import { identifyFor } from "./identify.js";
import { ROOMS } from "./names.js";
import { Stay } from "./stay.js";

/** After standing still for this long, a node checks with the store before it starts another message. */
const STALL_MS = 750;

/** One process with a real hub: a node, or a worker with no server. */
export class HubProcess {
  dead = false;
  closing = false;
  closed = false;
  metStoreFault = false;
  wasTurnedDown = false;
  lookedAtRoomsOf = new Map();
  connections = [];
  stallEndedAt = 0;
  peakMemoryBytes = 0;
  runningHandlers = 0;
  /** What has come for the process while it stands still, in order. */
  backlog = undefined;
  #onConnection = undefined;
  #graceEndsAt = Infinity;

  constructor(world, slot, isNode) {
    const { setting, store, time } = world;
    Object.assign(this, { world, slot, isNode, lane: `hub ${world.processes.length}` });
    const server = {
      on: (_event, listener) => (this.#onConnection = listener),
      removeListener: () => (this.#onConnection = undefined),
    };
    const hub = (this.hub = createHub(isNode ? server : null, {
      ...setting.hub,
      store: store.facadeFor(this),
      clock: this.#freezable(time.clockFor(this)),
      identify: identifyFor(world, this),
    }));
    hub.on("peer", (peer) => this.dead || this.#serve(peer));
    hub.on("online", (peer) => this.dead || world.presence.announced(this, peer, true));
    hub.on("offline", (peer) => this.dead || world.presence.announced(this, peer, false));
    hub.on("undeliverable", reporterFor(world, this));
    hub.on("expired", (name) => this.dead || world.expired(this, name));
    hub.on("superseded", () => world.count("takeover"));
    hub.on("warning", () => {});
    hub.on("reset", ({ reason }, name) => this.dead || world.checkReset(name, reason));
    hub.on("error", ({ code, message }) => {
      world.require(this.dead || (code === "STORE_UNAVAILABLE" && this.metStoreFault), "needless error", message);
    });
  }

  get isRunning() {
    return !this.dead && !this.closed;
  }

  get isAwake() {
    return this.isRunning && !this.backlog;
  }

  /** Whether a sixth of a pool has been in use. Below that, no pool refuses a message of the sizes used here. */
  wasShortOfMemory() {
    this.#lookAtMemory();
    return this.peakMemoryBytes > this.world.setting.hub.maxMemoryBytes / 18;
  }

  #lookAtMemory() {
    if (!this.world.setting.hub.maxMemoryBytes) return;
    const { memoryBytes, maxMemoryBytes, slowedPeers, rateLimitedPeers } = this.hub.stats();
    this.peakMemoryBytes = Math.max(this.peakMemoryBytes, memoryBytes);
    this.world.count("slowed", slowedPeers);
    this.world.count("rate limited", rateLimitedPeers);
    this.world.require(memoryBytes <= maxMemoryBytes, "over budget", `${memoryBytes} bytes`);
  }

  /** Stands still, as in a long garbage collection or a paused machine. */
  freeze(ms) {
    const { world } = this;
    world.count("freeze");
    this.backlog = [];
    const runNext = () => {
      const task = this.dead ? undefined : this.backlog.shift();
      if (!task) return void (this.backlog = undefined);
      world.later(0, runNext);
      task();
    };
    world.later(ms, () => {
      if (ms > STALL_MS) this.stallEndedAt = world.time.now;
      runNext();
    });
  }

  kick({ peer }) {
    const { connection } = peer.socket() ?? {};
    if (connection) connection.isKicked = true;
    peer.disconnect();
  }

  accept(connection, socket) {
    this.connections.push(connection);
    socket.afterPacket = () => this.#lookAtMemory();
    this.#onConnection?.(socket);
  }

  sendTo(name, plan) {
    this.#send(this.hub.to(name), { name, plan, lane: this.lane });
  }

  sendToRoom(room, plan) {
    this.#send(this.hub.in(room), { read: this.world.memberships.read(this, room), plan, lane: this.lane });
  }

  sendToGroup(step) {
    const read = this.world.memberships.readGroup(this, step);
    this.#send(this.#addressOf(step), { read, plan: step.plan, lane: this.lane });
  }

  readGroup(step) {
    const { memberships } = this.world;
    const read = memberships.readGroup(this, step);
    const members = this.#addressOf(step).members();
    this.followRoomCall(
      "a read of a group",
      members.then((names) => this.dead || memberships.sawAll(read, names)),
    );
  }

  askIfOnline(name) {
    const { presence, time } = this.world;
    const since = time.now;
    const answer = this.hub.to(name).isOnline();
    this.followRoomCall(
      "isOnline()",
      answer.then((isOnline) => this.dead || presence.saw(name, isOnline, since)),
    );
  }

  disconnect(name) {
    const check = this.world.presence.expectDisconnect(name);
    const disconnected = this.hub.to(name).disconnect();
    this.followRoomCall(
      "disconnect()",
      disconnected.then(() => this.dead || check()),
    );
  }

  removePeer(name) {
    this.followRoomCall(
      "remove()",
      this.world.removals.follow(this, name, () => this.hub.to(name).remove()),
    );
  }

  sendOnPeer(stay, plan) {
    this.#send(stay.peer, { name: stay.name, stay, plan, lane: stay.lane });
  }

  /** Through the peer object, if one is given. */
  setMember(room, name, member, peer) {
    const address = this.hub.in(room);
    const viaPeer = peer && (member ? peer.join(room) : peer.leave(room));
    const promise = viaPeer ?? (member ? address.add(name) : address.remove(name));
    const { memberships, removals, stays } = this.world;
    const changed = memberships.change(this, room, name, member, promise).catch((error) => {
      // A peer object whose removal has been called joins no room.
      const stay = member && peer && error.code === "PEER_REMOVED" && stays.find((each) => each.peer === peer);
      if (!stay || !removals.wasCalledOn(this, name, stay.loadedAt)) throw error;
    });
    this.followRoomCall(`a change of ${room}`, changed);
  }

  readMembers(room) {
    const { memberships } = this.world;
    const read = memberships.read(this, room);
    const members = this.hub.in(room).members();
    const checked = members.then((names) => this.dead || memberships.sawAll(read, names));
    this.followRoomCall(`a read of ${room}`, checked);
  }

  followRoomCall(label, promise) {
    const failed = ({ code }) => {
      const hasCause = code === "CLOSED" ? this.closing : this.wasTurnedDown || this.closing;
      const isKnown = code === "CLOSED" || code === "STORE_UNAVAILABLE";
      this.world.require(this.dead || (isKnown && hasCause), "needless failure", `${label} ${code}`);
    };
    this.world.follow({ process: this, label }, promise.catch(failed));
  }

  close() {
    if (this.closing) return;
    const { world } = this;
    this.closing = true;
    this.#graceEndsAt = world.time.now + world.setting.hub.closeGraceMs;
    const closed = this.hub.close().then(() => {
      if (this.dead) return;
      this.closed = true;
      world.later(0, () => this.#exit());
    });
    world.follow({ process: this, label: "close()" }, closed);
  }

  kill() {
    if (!this.isRunning) return;
    const { world } = this;
    this.dead = true;
    world.count("kill");
    world.presence.killed(this);
    world.time.forget(this);
    world.store.dropWatchers(this);
    this.#dropConnections();
    world.processEnded(this);
  }

  /** A program exits once `close()` has resolved, so whatever is still open then stays open for good. */
  #exit() {
    const { world } = this;
    const send = [...world.openCalls].find(({ process, message }) => process === this && message);
    world.require(!send, "unsettled", `${send?.label} outlasts close()`);
    world.require(!world.time.timers.some(({ life }) => life === this), "leftover", "a timer after close()");
    world.require(![...world.store.watchers].some(({ process }) => process === this), "leftover", "a watcher");
    world.presence.closed(this);
    // Only a handler that outlasts the grace may still hold memory.
    const { memoryBytes } = this.hub.stats();
    world.require(memoryBytes === 0 || this.runningHandlers > 0, "leftover", `${memoryBytes} bytes of the budget`);
    this.#dropConnections();
    world.processEnded(this);
  }

  #addressOf({ rooms, except, isOnline }) {
    const address = (rooms ? this.hub.in(rooms) : this.hub.all()).except(except);
    return isOnline ? address.online() : address;
  }

  #freezable(clock) {
    const after = (delayMs, task) => {
      let isCancelled = false;
      const cancel = clock.after(delayMs, () =>
        this.backlog ? this.backlog.push(() => isCancelled || task()) : task(),
      );
      return () => {
        isCancelled = true;
        cancel();
      };
    };
    return { ...clock, after };
  }

  #dropConnections() {
    for (const connection of this.connections) connection.cut(this.world.random.between(1, 30), 0);
  }

  #send(target, about) {
    const { ledger, store } = this.world;
    const message = ledger.open({ ...about, sender: this, isUpward: false, isAfterClose: this.closing });
    send(this.world, target, message, ({ name }) => store.history.hasWritten(name, message.data));
    this.#lookAtMemory();
  }

  #serve(peer) {
    const { world } = this;
    const stay = new Stay(this, peer);
    world.stays.push(stay);
    world.count("peer");
    peer.handle(
      EVENT,
      handlerFor(world, stay, (delivery) => this.#handlerEnded(stay, delivery)),
    );
    peer.on("connect", () => peer.socket()?.connection?.isWhole && world.absences.served(peer.name));
    peer.events.on("undeliverable", reporterFor(world, this));
    if (world.setting.joinsOnLoad) this.setMember(ROOMS[0], peer.name, true, peer);
    if (!world.setting.isObserved) return;
    peer.observe({
      settled: ({ data, name }, { error, reply }) => {
        const copy = error || this.dead ? undefined : world.ledger.find(data, name);
        if (copy) world.ledger.replied(copy, reply, stay);
      },
    });
  }

  #handlerEnded(stay, delivery) {
    const { world } = this;
    delivery.mustBeStored = world.time.now < this.#graceEndsAt;
    // A running handler keeps its peer in memory, though not past a takeover, an expiry or the grace of `close()`.
    const mayHaveLeft =
      stay.isDeposed ||
      !delivery.mustBeStored ||
      world.removals.mayHaveHit(stay.name, stay.loadedAt) ||
      world.absences.mayHaveExpired(stay.name, stay.loadedAt);
    const isLoaded = () => this.hub.peers().includes(stay.peer);
    world.require(mayHaveLeft || isLoaded(), "unloaded too soon", `${stay.name} had a handler running`);
  }
}
