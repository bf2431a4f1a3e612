import { SocketGD } from "socketgd";
import { EVENT, handlerFor, reporterFor } from "./application.js";
import { Socket } from "./sockets.js";

/** One load of a client's page: a real SocketGD on a socket that reconnects as socket.io's does. */
export class Page {
  dead = false;
  closing = false;
  /** It came back as another user while its store held messages. */
  hasStopped = false;
  isPeer = false;
  isDeposed = false;
  runningHandlers = 0;
  /** The user of its latest connection. */
  name = undefined;
  /** The user of this page's latest handshake, how often that name had expired by then, and the resets since. */
  #session = undefined;
  #resets = [];

  constructor(client) {
    const { world, store } = client;
    const { maxPendingMessages, windowMessages } = world.setting.hub;
    Object.assign(this, { client, world, process: this, isDurable: store !== undefined });
    const socket = (this.socket = new Socket(this));
    const clock = world.time.clockFor(this);
    const gd = (this.gd = new SocketGD(socket, { store, clock, maxPendingMessages, windowMessages }));
    gd.handle(EVENT, handlerFor(world, this));
    gd.events.on("undeliverable", reporterFor(world, this));
    gd.events.on("warning", () => {});
    gd.events.on("reset", ({ reason }) => this.#resets.push(reason));
    gd.events.on("error", (error) => this.#failed(error));
    gd.events.on("superseded", () => world.require(this.dead, "needless eviction", this.name));
    socket.on("disconnect", (reason) => this.#disconnected(reason));
    socket.afterPacket = (connection) => connection.hasSession || this.#lookForSession(connection);
  }

  #lookForSession(connection) {
    if (this.gd.stats().protocol !== 2) return;
    connection.hasSession = true;
    const { client, world, name } = this;
    const before = this.#session;
    const wasUser = client.shookHands(name);
    this.#session = { name, deletions: world.store.history.of(name).deletions };
    const isOtherUser = wasUser !== undefined && wasUser !== name;
    const hasExpired = before?.name === name && before.deletions < connection.deletionsAtConnect;
    world.later(0, () => this.dead || this.#checkResets(name, isOtherUser, hasExpired));
  }

  #checkResets(name, isOtherUser, hasExpired) {
    const { world } = this;
    const resets = this.#resets.splice(0);
    world.count("reset", resets.length);
    world.count("new login", Number(isOtherUser));
    // A node can say hello before it has stored who it is, and then lose the peer.
    const mayBeNew = world.store.history.of(name).deletions > 0 || world.wasDisturbed || world.wasContended(name);
    const expected = isOtherUser ? "identity-changed" : mayBeNew && "peer-restarted";
    for (const reason of resets) world.require(reason === expected, "false reset", `${name} ${reason}`);
    world.require(resets.length > 0 || !(isOtherUser || hasExpired), "unreported reset", name);
  }

  #failed({ code, message }) {
    const { client, world } = this;
    const hasCause = code === "IDENTITY_CHANGED" && this.isDurable && this.name !== client.identity;
    world.require(this.dead || hasCause, "needless error", message);
    if (this.dead) return;
    world.count("stopped login");
    this.hasStopped = true;
    world.after(this, 20, () => client.returnToOwner());
  }

  #disconnected(reason) {
    const { client, world, socket } = this;
    // Each name has one live client, and the newer connection always wins.
    const isEvicted = reason === "io server disconnect" && !socket.lastConnection.isKicked;
    world.require(!isEvicted, "needless eviction", this.name);
    if (reason !== "io client disconnect") client.connectSoon();
  }
}
