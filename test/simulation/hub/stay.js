/** One stay of a peer in a node's memory. The application keeps the object after the peer has left. */
export class Stay {
  isPeer = true;
  isDurable = true;

  constructor(process, peer) {
    const { stays, store, time } = process.world;
    Object.assign(this, { process, peer, name: peer.name, lane: `peer ${stays.length}`, loadedAt: time.now });
    this.tenure = store.history.tenureOf(process, peer.name);
  }

  /** Another claim has come since this one, whether the node knows or not. */
  get isDeposed() {
    return this.tenure.deposedAt < Infinity;
  }

  /** The other claim came while the node stood still for long enough to notice that it had. */
  get mustKnowItIsDeposed() {
    return this.tenure.deposedAt < this.process.stallEndedAt;
  }

  /** It has given the name up in good order. */
  get storedItsAcks() {
    return this.tenure.hasEnded && !this.process.metStoreFault;
  }
}
