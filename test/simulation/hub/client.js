import { MemoryStore, SocketGD } from "socketgd";
import { EVENT, handlerFor, reporterFor, send } from "./application.js";
import { Connection, Socket } from "./sockets.js";
import { holdsText } from "./store-history.js";

/** One load of a client's page: a real SocketGD on a socket that reconnects as socket.io's does. */
class Page {
  dead = false;
  closing = false;
  isPeer = false;
  isDeposed = false;

  constructor(client) {
    const { world, store, name } = client;
    const { maxPendingMessages, windowMessages } = world.setting.hub;
    Object.assign(this, { name, process: this, isDurable: store !== undefined });
    this.socket = new Socket(this);
    const clock = world.time.clockFor(this);
    const gd = (this.gd = new SocketGD(this.socket, { store, clock, maxPendingMessages, windowMessages }));
    gd.handle(EVENT, handlerFor(world, this));
    gd.events.on(
      "undeliverable",
      reporterFor(world, this, () => name),
    );
    gd.events.on("warning", () => {});
    gd.events.on("reset", ({ reason }) => client.checkReset(reason));
    gd.events.on("error", ({ message }) => world.require(false, "needless error", message));
    gd.events.on("superseded", () => world.require(this.dead, "needless eviction", name));
    this.socket.on("disconnect", (reason) => {
      // Each name has one live client, and the newer connection always wins.
      world.require(reason !== "io server disconnect", "needless eviction", name);
      if (reason === "transport close") client.connectSoon();
    });
  }
}

/** One user's device, across its page loads. */
export class Client {
  isAway = false;
  loads = 1;
  #isConnecting = false;
  #nextSlot = undefined;

  constructor(world, name, hasStore) {
    Object.assign(this, { world, name, store: hasStore ? new MemoryStore() : undefined });
    this.page = new Page(this);
  }

  send(plan) {
    const { world, page, name, store } = this;
    const lane = `client ${store ? 0 : this.loads}`;
    const message = world.ledger.open({ name, plan, lane, sender: page, client: this, isUpward: true });
    send(world, page.gd, message, store && (() => this.holds(message) || this.#hasEnded(message)));
  }

  /** Whether its store has the message, waiting or as a dead letter. */
  holds({ data }) {
    if (!this.store) return false;
    const letters = this.store.scanRows("dead-letters", { limit: 1000 }).map(({ value }) => value);
    return [...this.store.peek("default").records.values(), ...letters].some((bytes) => holdsText(bytes, data));
  }

  /** Drops the connection, if there is one, and goes to the node in that slot. */
  move(slot, how) {
    this.isAway = false;
    this.#nextSlot = slot;
    this.#drop(how);
    this.connectSoon();
  }

  leave(how) {
    this.isAway = true;
    this.#drop(how);
  }

  reload(how) {
    const { page, world } = this;
    this.#drop(how);
    page.dead = true;
    world.time.forget(page);
    world.dropCallsOf(page);
    world.count("reload");
    this.loads++;
    this.page = new Page(this);
    this.connectSoon();
  }

  close() {
    const { page, world } = this;
    this.isAway = page.closing = true;
    world.follow({ process: page, label: `close() of ${this.name}` }, page.gd.close());
  }

  connectSoon() {
    if (this.#isConnecting || this.isAway) return;
    this.#isConnecting = true;
    this.world.later(this.world.random.between(1, 25), () => {
      this.#isConnecting = false;
      if (!this.isAway && !this.page.socket.connected) this.#connect();
    });
  }

  /** The hub starts afresh only when the peer has expired, or before it has stored anything of it. */
  checkReset(reason) {
    this.world.count("reset");
    this.world.require(reason === "peer-restarted", "false reset", `${this.name} ${reason}`);
  }

  #hasEnded(message) {
    const copy = message.copies.get(this.name);
    return copy.failures.length > 0 || copy.deliveries.some(({ answer }) => answer);
  }

  #connect() {
    const { world, name, page } = this;
    const nodes = world.slots.filter((process) => process.isNode && process.isRunning);
    const node = nodes.find(({ slot }) => slot === this.#nextSlot) ?? world.random.pick(nodes);
    this.#nextSlot = undefined;
    if (!node) return this.connectSoon();
    const remote = new Socket(node, { issued: world.time.now, auth: { user: name } });
    const connection = new Connection(world, [page.socket, remote], () => world.absences.left(name));
    node.accept(connection, remote);
    page.socket.raise("connect");
  }

  /** With `serverNoticesMs` the link just breaks, and the server keeps a half-open socket for that long. */
  #drop({ serverNoticesMs, clientNoticesMs = 0 }) {
    const { socket } = this.page;
    if (serverNoticesMs === undefined) socket.connection?.close(socket, "transport close");
    else socket.connection?.cut(clientNoticesMs, serverNoticesMs);
  }
}
