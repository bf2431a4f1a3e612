import { SocketGD } from "socketgd";
import { Channel } from "../../src/transport/channel.js";
import { NAME } from "./disk.js";
import { FakeSocket } from "./network.js";
import { patch } from "./time.js";

export const EVENTS = ["listened", "handled", "instant", "serial"];

/** One process: a real SocketGD, and an application that answers when the schedule says. */
export class Life {
  startedAt = Date.now();
  dead = false;
  /** Closed or superseded. */
  ended = false;
  /** A later process has been started under the same name. */
  replaced = false;
  hasCleared = false;
  /** Deliveries that wait for their answer. */
  work = [];
  resets = [];
  /** The other side's processes that this one has had a message from. */
  heardFrom = new Set();

  constructor(world, side) {
    const { time, ledger } = world;
    Object.assign(this, { world, side, ledger, number: side.lives.length });
    // Half of the small windows may grow.
    const growth = side.limits.windowMessages &&
      side.unobserved && { maxWindowMessages: side.limits.windowMessages * 8 };
    const options = {
      ...side.limits,
      ...growth,
      name: NAME,
      clock: time.clockFor(this),
      store: side.disk?.storeFor(this),
    };
    const gd = (this.gd = new SocketGD(null, options));
    // The channel is private, and only looked at: for the peer's stream, and for leftovers.
    const keep = (channel) => (this.channel = channel);
    const undo = patch(
      Channel.prototype,
      "drained",
      () =>
        function () {
          return keep(this);
        },
    );
    gd.drained();
    undo();
    const { endpoint } = this.channel;
    endpoint.allowance = side.memory;
    if (world.lacksSignals) {
      patch(
        endpoint,
        "receiveHello",
        (receive) => (hello, now) => receive.call(endpoint, { ...hello, signals: undefined, compact: undefined }, now),
      );
    }

    gd.on("listened", (data, ack, _id, info) => {
      this.#take("listened", data, info, ({ rejected, value }) => (rejected ? ack.reject(value) : ack(value)));
    });
    const later = (event) => (data, info) =>
      new Promise((resolve, reject) => {
        this.#take(event, data, info, ({ rejected, value }) => (rejected ? reject(value) : resolve(value)));
      });
    gd.handle("handled", later("handled"));
    gd.handle("instant", (data, info) => {
      const { rejected, value } = ledger.answer(this.#note("instant", data, info));
      if (rejected) throw new Error(value);
      return value;
    });
    this.listenLate = () => {
      this.listenLate = undefined;
      gd.handle("serial", later("serial"), { concurrency: 1 });
    };
    if (!side.listensLate) this.listenLate();

    gd.events.on("undeliverable", (error, { data }) => {
      ledger.failed(this, ledger.messages[data.n], error);
    });
    if (!side.unobserved) {
      const settled = ({ data }, { error, reply }) =>
        error || ledger.checkAnswer(this, ledger.messages[data.n], { rejected: false, value: reply });
      gd.observe({ settled });
    }
    gd.events.on("reset", ({ reason }) => this.resets.push(reason));
    gd.events.on("superseded", () => (this.ended = true));
    gd.events.on("warning", () => {});
    gd.events.on("error", (error) => ledger.require(error.code === "STORE_UNAVAILABLE", "error", null, error.message));
  }

  /** Another process has claimed its name, whether it knows or not. */
  get isDeposed() {
    return this.side.disk !== undefined && this.side.disk.owner !== this;
  }

  get peerStream() {
    return this.channel.endpoint.inbox.current?.id;
  }

  /** A client keeps its socket across connections; a server gets a new one for each. */
  nextSocket() {
    const isServer = this.side.index === 1;
    if (isServer || !this.socket) this.socket = new FakeSocket(this, isServer, this.world.maxHttpBufferSize);
    else this.socket.disconnect();
    return this.socket;
  }

  connected() {
    if (this.gd.socket() === this.socket) this.socket.receive(["connect"]);
    // Disconnecting the old socket flushes, which can show that this owner is superseded.
    else if (!this.ended) this.gd.setSocket(this.socket);
  }

  send(event, { call, ttlMs, abortable, ...plan }) {
    const { gd, ledger } = this;
    const message = ledger.open(this.side, this, event, plan);
    const replied = (value) => ledger.answerSeen(this, message, { rejected: false, value });
    const failed = (error) => ledger.failed(this, message, error);
    message.call = call;
    message.awaited = call !== "enqueue";
    if (call === "emit") {
      try {
        gd.emit(event, message.data, replied);
      } catch (error) {
        failed(error);
      }
      return;
    }
    const stored = (key) => {
      message.stored = !this.dead;
      ledger.require(!this.side.disk || ledger.storedKeys.has(key), "resolved before stored", message);
      ledger.keyed(message, key);
    };
    if (ttlMs) message.expiresAt = Date.now() + ttlMs;
    if (abortable) message.controller = new AbortController();
    const sending = gd[call](event, message.data, { ttlMs, signal: message.controller?.signal });
    sending.then(call === "enqueue" ? stored : replied, failed);
  }

  /** Returns whether there was anything to answer. */
  answer(pick) {
    const [job] = this.work.splice(pick % this.work.length, 1);
    job?.respond(this.ledger.answer(job.delivery));
    return job !== undefined;
  }

  kill() {
    this.dead = true;
    this.work = [];
    this.world.time.forget(this);
    this.socket?.disconnect();
  }

  #take(event, data, info, respond) {
    const overlaps = event === "serial" && this.work.some(({ delivery }) => delivery.message.event === event);
    this.ledger.require(!overlaps, "over concurrency");
    this.work.push({ delivery: this.#note(event, data, info), respond });
  }

  #note(event, data, info) {
    const delivery = this.ledger.delivered(this, event, data, info);
    this.heardFrom.add(delivery.message.life);
    return delivery;
  }
}
