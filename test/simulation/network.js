import { EventEmitter } from "node:events";

/** As much of a socket.io socket as socketgd uses. What it emits waits in its link until the schedule carries it. */
export class FakeSocket {
  connected = false;
  link = undefined;
  #events = new EventEmitter();
  #catchAll = new Set();

  constructor(life, isServer, maxHttpBufferSize) {
    this.life = life;
    this.index = life.side.index;
    this.maxHttpBufferSize = maxHttpBufferSize;
    const engine = { maxPayload: maxHttpBufferSize, close: () => this.disconnect() };
    if (isServer) this.conn = engine;
    else this.io = { engine };
  }

  on(event, listener) {
    this.#events.on(event, listener);
  }

  removeListener(event, listener) {
    this.#events.removeListener(event, listener);
  }

  onAny(listener) {
    this.#catchAll.add(listener);
  }

  offAny(listener) {
    this.#catchAll.delete(listener);
  }

  emit(...packet) {
    if (this.connected && !this.life.dead) this.link.take(this, packet);
  }

  receive(packet) {
    if (!this.connected || this.life.dead) return;
    for (const listener of this.#catchAll) listener(...packet);
    this.#events.emit(...packet);
  }

  /** The other end finds out later. */
  disconnect() {
    if (!this.connected) return;
    this.connected = false;
    this.link.cut = true;
    if (!this.life.dead) this.#events.emit("disconnect", "transport close");
  }
}

/** Ids of one length, so that a frame's size does not depend on the schedules before it. */
const ID_LENGTH = 20;
let links = 0;

/** One connection. Packets already in it can still arrive after a cut, until their receiver notices the cut. */
export class Link {
  cut = false;
  /** It has lost, repeated or reordered a packet. */
  tampered = false;
  /** By the index of the side that sent them. */
  queues = [[], []];

  constructor(sockets, onPacket) {
    this.sockets = sockets;
    this.onPacket = onPacket;
    const id = String(++links).padStart(ID_LENGTH, "0");
    for (const socket of sockets) {
      Object.assign(socket, { link: this, connected: true });
      (socket.conn ?? socket.io.engine).id = id;
    }
  }

  take(socket, packet) {
    this.onPacket(socket, packet);
    if (!this.cut) this.queues[socket.index].push(packet);
  }

  /** Returns whether there was a packet. */
  carry(from) {
    const packet = this.queues[from].shift();
    const socket = this.sockets[1 - from];
    // A copy, as the receiver may keep views of it.
    if (packet && socket.link === this) socket.receive(packet.map((x) => (Buffer.isBuffer(x) ? Buffer.from(x) : x)));
    return packet !== undefined;
  }

  notice(index) {
    this.cut = true;
    if (this.sockets[index].link === this) this.sockets[index].disconnect();
  }
}
