/** What each node has said in `online` and `offline`, held against the sockets and against the answers of other hubs. */
export class Presence {
  /** Each lasts from an `online` to its `offline`. */
  #spells = [];

  constructor(world) {
    this.world = world;
  }

  announced(process, peer, isOnline) {
    const { world } = this;
    const { name } = peer;
    const open = this.#open().find((spell) => spell.process === process && spell.name === name);
    world.count(isOnline ? "online" : "offline");
    world.require(isOnline ? !open : open?.peer === peer, "unpaired presence", name);
    if (isOnline) this.#spells.push({ process, peer, name, from: world.time.now, until: Infinity });
    else if (open) open.until = world.time.now;
  }

  killed(process) {
    for (const spell of this.#open()) if (spell.process === process) spell.until = this.world.time.now;
  }

  closed(process) {
    const open = this.#open().find((spell) => spell.process === process);
    this.world.require(!open, "unpaired presence", `${open?.name} is online after close()`);
  }

  /** An answer has to have been true at some moment since the call. */
  saw(name, isOnline, since) {
    const wasOnline = this.#spells.some((spell) => spell.name === name && spell.until >= since);
    this.world.count(isOnline ? "seen online" : "seen offline");
    this.world.require(isOnline ? wasOnline : this.mayHaveBeenOffline(name, since), "wrong presence", name);
  }

  /** A node that cannot be reached counts as having no clients. */
  mayHaveBeenOffline(name, since) {
    const { world } = this;
    const isCutOff = (process) => process.metStoreFault || world.counts["lost hint"];
    const isSteady = ({ peer, process, from }) =>
      peer.name === name && from < since && !this.#isDeposed(peer) && !isCutOff(process);
    return !this.#open().some(isSteady) || world.removals.mayHaveHit(name, since);
  }

  /** Returns the check for when `disconnect()` has resolved: the socket has closed, or its node has lost the name. */
  expectDisconnect(name) {
    const { world } = this;
    const spells = this.#open().filter((spell) => spell.name === name);
    const served = spells.map(({ peer, process }) => ({ peer, process, socket: peer.socket() }));
    return () => {
      for (const { peer, process, socket } of served) {
        world.count("disconnect");
        const isOver = !socket?.connected || peer.socket() !== socket || process.dead || this.#isDeposed(peer);
        world.require(isOver, "still connected", name);
      }
    };
  }

  #open() {
    return this.#spells.filter(({ until }) => until === Infinity);
  }

  #isDeposed(peer) {
    return this.world.stays.find((stay) => stay.peer === peer).isDeposed;
  }
}
