import { Absences } from "./absences.js";
import { Client } from "./client.js";
import { HubProcess } from "./hub-process.js";
import { Ledger } from "./ledger.js";
import { Memberships } from "./memberships.js";
import { NAMES, OTHER_LOGIN, USERS } from "./names.js";
import { Presence } from "./presence.js";
import { Random } from "./random.js";
import { Removals } from "./removals.js";
import { SharedStore, SLOW_CALL_MS } from "./shared-store.js";

/** Nodes and a worker on one store, their clients, and the records that the checks read. */
export class World {
  /** The first rule that was broken. */
  breach = undefined;
  counts = {};
  /** Every hub process so far, and the latest in each slot. The last slot is the worker's. */
  processes = [];
  slots = [];
  stays = [];
  openCalls = new Set();
  /** What becomes of the next calls of `identify`. */
  identifyFates = [];
  /** Packets, store calls, handlers and the like that are under way. */
  underWay = 0;
  restartsProcesses = true;
  #clears = [];

  constructor(time, setting) {
    Object.assign(this, { time, setting, random: new Random(setting.seed, "delays") });
    this.ledger = new Ledger(this);
    this.memberships = new Memberships(this);
    this.presence = new Presence(this);
    this.removals = new Removals(this);
    this.absences = new Absences(time, setting.hub.retentionMs, NAMES);
    this.store = new SharedStore(this);
    for (let slot = 0; slot <= setting.nodes; slot++) this.#start(slot);
    this.clients = setting.clientStores.map((hasStore, index) => new Client(this, USERS[index], hasStore));
    for (const client of this.clients) client.connectSoon();
  }

  require(isKept, rule, detail) {
    if (!isKept) this.breach ??= `${rule}: ${detail}`;
  }

  count(what, times = 1) {
    this.counts[what] = (this.counts[what] ?? 0) + times;
  }

  later(delayMs, task) {
    this.underWay++;
    this.time.at(this.time.now + delayMs, () => {
      this.underWay--;
      task();
    });
  }

  /** Something reaches a process from outside, unless it has died, and waits if the process stands still. */
  arrive(process, delayMs, task) {
    this.later(delayMs, () => process.dead || (process.backlog ? process.backlog.push(task) : task()));
  }

  /** A timer of the application's, which ends with its process. */
  after(process, delayMs, task) {
    this.arrive(process, delayMs, () => process.closed || task());
  }

  /** Keeps a call among the open ones until it settles. */
  follow(call, promise) {
    if (!call.process.dead) this.openCalls.add(call);
    void promise.then(() => this.openCalls.delete(call));
  }

  dropCallsOf(process) {
    for (const call of this.openCalls) if (call.process === process) this.openCalls.delete(call);
  }

  processEnded(process) {
    if (process.dead) this.dropCallsOf(process);
    // Its last store calls are still on their way.
    this.later(this.setting.storeMs + SLOW_CALL_MS + 1, () => this.memberships.processGone(process));
    if (this.restartsProcesses) this.later(this.random.between(1, 200), () => this.#start(process.slot));
  }

  /** The latest peer object of that name that a running process has, or with `isStale` the one before it. */
  stayOf(name, isStale) {
    const stays = this.stays.filter((stay) => stay.name === name && stay.process.isRunning);
    return (isStale && stays.at(-2)) || stays.at(-1);
  }

  /** Whether any hub was killed, or saw a store call fail. */
  get wasDisturbed() {
    return this.processes.some((process) => process.dead || process.metStoreFault);
  }

  wasContended(name) {
    return this.store.history.of(name).wasContended;
  }

  cleared(name, isUpward) {
    this.#clears.push({ name, isUpward, messages: this.ledger.messages.length });
  }

  /** Whether `clearPending` was called on the sending side after the message was sent. */
  wasCleared({ name, message: { n, isUpward } }) {
    return this.#clears.some((clear) => clear.name === name && clear.isUpward === isUpward && n < clear.messages);
  }

  expired(process, name) {
    this.count("expiry");
    this.require(this.absences.mayHaveExpired(name, 0), "false expiry", `${name} was not away for long`);
    this.memberships.expired(process, name);
  }

  /** The store never loses anything, so a hub can only meet a client that has started afresh. */
  checkReset(name, reason) {
    const client = this.clients.find((each) => each.id === (name === OTHER_LOGIN ? USERS[0] : name));
    this.require(reason === "peer-restarted" && !client.store && client.loads > 1, "false reset", `${name} ${reason}`);
  }

  #start(slot) {
    this.processes.push((this.slots[slot] = new HubProcess(this, slot, slot < this.setting.nodes)));
  }
}
