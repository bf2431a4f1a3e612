const NO_LISTENERS = [];

/** As much of a socket.io socket as socketgd uses. A client keeps one across connections. */
export class Socket {
  connected = false;
  connection = undefined;
  lastConnection = undefined;
  /** Lets the checks look at the receiver after each packet. */
  afterPacket = undefined;
  #listeners = new Map();
  #catchAll = NO_LISTENERS;

  /** A socket with a `handshake` is the server's. */
  constructor(life, handshake) {
    this.life = life;
    const engine = { maxPayload: 1_000_000, close: () => this.connection?.close(this, "transport close") };
    if (handshake) Object.assign(this, { conn: engine, handshake });
    else this.io = { engine };
  }

  on(event, listener) {
    this.#listeners.set(event, [...this.#listenersOf(event), listener]);
  }

  removeListener(event, listener) {
    this.#listeners.set(event, without(this.#listenersOf(event), listener));
  }

  onAny(listener) {
    this.#catchAll = [...this.#catchAll, listener];
  }

  offAny(listener) {
    this.#catchAll = without(this.#catchAll, listener);
  }

  emit(event, ...args) {
    if (this.connected && !this.life.dead) this.connection.send(this, event, args);
  }

  disconnect() {
    this.connection?.close(this, this.handshake ? "io server disconnect" : "io client disconnect");
  }

  receive(event, args) {
    if (this.life.dead) return;
    for (const listener of this.#catchAll) listener(event, ...args);
    this.raise(event, ...args);
    this.afterPacket?.(this.lastConnection);
  }

  raise(event, ...args) {
    if (!this.life.dead) for (const listener of this.#listenersOf(event)) listener(...args);
  }

  #listenersOf(event) {
    return this.#listeners.get(event) ?? NO_LISTENERS;
  }
}

const without = (listeners, listener) => listeners.filter((other) => other !== listener);

/** Carries packets in order, each after a delay, until it is cut. */
export class Connection {
  isWhole = true;
  /** The server's application has disconnected it. */
  isKicked = false;
  #isCut = false;
  #lastArrival = [0, 0];

  /** `onBroken` is called when the first of the two ends can no longer be reached. */
  constructor(world, sockets, onBroken) {
    this.world = world;
    this.sockets = sockets;
    this.onBroken = onBroken;
    for (const socket of sockets) Object.assign(socket, { connection: this, lastConnection: this, connected: true });
  }

  send(from, event, args) {
    const [payload] = args;
    const isFrame = event === "socketgd";
    const textOf = (part) => Buffer.from(part, "base64").toString("latin1");
    this.world.ledger.transmitted(isFrame ? [payload].flat().map(textOf).join("") : JSON.stringify(args));
    this.#carry(from, (to) => to.receive(event, args));
  }

  /** The other end finds out after what was sent before. */
  close(from, reason) {
    if (from.life.dead) return;
    this.#break();
    this.#carry(from, (to) => this.#notice(to, reason));
    this.#notice(from, reason);
  }

  /** Loses what is on the way. The client and the server each find out after their own delay. */
  cut(...noticeAfterMs) {
    if (this.#isCut) return;
    this.#isCut = true;
    this.#break();
    this.sockets.forEach((socket, index) => {
      this.world.arrive(socket.life, noticeAfterMs[index], () => this.#notice(socket, "transport close"));
    });
  }

  #carry(from, arrive) {
    const { time, random, setting } = this.world;
    const index = this.sockets.indexOf(from);
    const to = this.sockets[1 - index];
    const at = Math.max(this.#lastArrival[index], time.now + random.between(1, setting.networkMs));
    this.#lastArrival[index] = at;
    this.world.arrive(to.life, at - time.now, () => !this.#isCut && to.connection === this && arrive(to));
  }

  #break() {
    if (!this.isWhole) return;
    this.isWhole = false;
    this.onBroken();
  }

  #notice(socket, reason) {
    if (socket.connection !== this) return;
    Object.assign(socket, { connection: undefined, connected: false });
    socket.raise("disconnect", reason);
  }
}
