import { MemoryStore } from "socketgd";
import { send } from "./application.js";
import { OTHER_LOGIN } from "./names.js";
import { Page } from "./page.js";
import { Connection, Socket } from "./sockets.js";
import { holdsText } from "./store-history.js";

/** One device, across its page loads. `id` is its first user, and `name` the one that is logged in. */
export class Client {
  isAway = false;
  loads = 1;
  /** The user of the latest handshake that the client can remember. */
  identity = undefined;
  #handshakes = [];
  #isConnecting = false;
  #nextSlot = undefined;

  constructor(world, id, hasStore) {
    Object.assign(this, { world, id, name: id, store: hasStore ? new MemoryStore() : undefined });
    this.page = new Page(this);
  }

  send(plan) {
    const { world, page, id, store, identity } = this;
    const lane = `client ${store ? 0 : this.loads}`;
    const next = this.#handshakes.length;
    // A stored message belongs to the user that the client was, or else first becomes. Others follow a login.
    const mayReach = (name) =>
      store
        ? name === (identity ?? this.#handshakes[next])
        : name === identity || this.#handshakes.includes(name, next);
    const message = world.ledger.open({ name: id, plan, lane, sender: page, client: this, isUpward: true, mayReach });
    send(world, page.gd, message, store && (() => this.holds(message) || this.#hasEnded(message)));
  }

  /** Returns the identity that it had before. */
  shookHands(name) {
    const { identity } = this;
    this.#handshakes.push((this.identity = name));
    return identity;
  }

  /** The credentials change under the page, as a cookie does. */
  switchLogin(how) {
    this.name = this.name === this.id ? OTHER_LOGIN : this.id;
    this.move(undefined, how);
  }

  returnToOwner() {
    if (this.page.closing) return;
    this.name = this.identity;
    this.reload({});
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
    if (!this.store) this.identity = undefined;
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
      if (!this.isAway && !this.page.hasStopped && !this.page.socket.connected) this.#connect();
    });
  }

  #hasEnded(message) {
    const copy = message.copies.get(this.id);
    return copy.failures.length > 0 || copy.deliveries.some(({ answer }) => answer);
  }

  #connect() {
    const { world, name, page } = this;
    const nodes = world.slots.filter((process) => process.isNode && process.isAwake);
    const node = nodes.find(({ slot }) => slot === this.#nextSlot) ?? world.random.pick(nodes);
    this.#nextSlot = undefined;
    if (!node) return this.connectSoon();
    const remote = new Socket(node, { issued: world.time.now, auth: { user: name } });
    const connection = new Connection(world, [page.socket, remote], () => world.absences.left(name));
    connection.deletionsAtConnect = world.store.history.of(name).deletions;
    page.name = name;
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
