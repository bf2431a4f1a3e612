import { MemoryStore, SocketGDError } from "socketgd";
import { kindOf, StoreFaults } from "./store-faults.js";
import { StoreHistory } from "./store-history.js";

const METHODS = [
  ...["claim", "commit", "release", "append", "readMail", "withdraw", "notify", "describe", "list", "peek"],
  ...["writeRows", "getRows", "scanRows", "countRows"],
];
const HINTING_METHODS = new Set(["claim", "append", "notify"]);
export const SLOW_CALL_MS = 300;
const MAX_LATE_MS = 1500;

const never = () => new Promise(() => {});

class PeekingStore extends MemoryStore {
  peekMail(name, mailId) {
    return this.peek(name).mail.find(({ id }) => id === mailId);
  }
}

/** One MemoryStore that outlives the processes. Each reaches it through a facade that delays and fails calls. */
export class SharedStore {
  memory = new PeekingStore();
  watchers = new Set();
  /** When a call last failed or found a mailbox full, so that its caller will try again. */
  lastSetbackAt = 0;
  /** Called with each call that has taken effect. */
  onApplied = undefined;

  constructor(world) {
    this.world = world;
    this.faults = new StoreFaults(world.time);
    this.history = new StoreHistory(world);
  }

  facadeFor(process) {
    const facade = {
      close() {},
      watch: (name, listener) => {
        const watcher = { process, name, listener };
        if (!process.dead) this.watchers.add(watcher);
        return () => void this.watchers.delete(watcher);
      },
    };
    for (const method of METHODS) facade[method] = (...args) => this.#call(process, method, args);
    if (this.world.setting.hasPeekMail) facade.peekMail = (...args) => this.#call(process, "peekMail", args);
    return facade;
  }

  dropWatchers(process) {
    for (const watcher of this.watchers) if (watcher.process === process) this.watchers.delete(watcher);
  }

  #call(process, method, args) {
    if (process.dead) return never();
    // The documented shutdown closes the store straight after the hub.
    if (process.closed) return Promise.reject(new SocketGDError("STORE_UNAVAILABLE", "The store is closed."));
    // Only the look for a room that is mailed as a peer counts rows. It takes no delay or fault from a stored schedule.
    if (method === "countRows") return this.memory.countRows(...args);
    const call = { process, method, args, kind: kindOf(method, args), isLate: false };
    const fate = this.faults.fateOf(call);
    this.history.started(call);
    if (!fate && this.world.setting.storeMs === 0) return this.#apply(call);
    // A real store has its own copy by the time the call returns to its caller.
    if (method === "commit")
      args[1] = { ...args[1], records: new Map(args[1].records), takeMail: [...args[1].takeMail] };
    if (fate) return this.#misfire(call, fate);
    return new Promise((resolve) => this.#travel(call, 0, resolve));
  }

  #misfire(call, fate) {
    const { world } = this;
    const { process } = call;
    world.count(fate);
    if (fate === "slow") return new Promise((resolve) => this.#travel(call, SLOW_CALL_MS, resolve));
    if (fate === "kill before" || fate === "kill after") {
      if (fate === "kill after") this.#travel(call, 0, () => {});
      process.kill();
      return never();
    }
    process.metStoreFault = true;
    this.lastSetbackAt = world.time.now;
    process.wasTurnedDown ||= fate === "turn down";
    const error = new SocketGDError("STORE_UNAVAILABLE", "Simulated.", fate === "turn down" ? { delivered: "no" } : {});
    return new Promise((_resolve, reject) => {
      if (fate === "fail after") return this.#travel(call, 0, () => reject(error));
      const failsAfterMs = this.#delayMs();
      world.arrive(process, failsAfterMs, () => reject(error));
      if (fate !== "late") return;
      call.isLate = true;
      const lateMs = world.random.between(1, Math.min(world.setting.hub.retentionMs / 8, MAX_LATE_MS));
      world.later(failsAfterMs + Math.ceil(lateMs / world.random.pick([1, 20])), () => this.#apply(call));
    });
  }

  /** A call that was sent takes effect even if its process has died since. */
  #travel(call, extraMs, answer) {
    const { world } = this;
    const arrive = () => {
      const result = this.#apply(call);
      world.arrive(call.process, this.#delayMs(), () => answer(result));
    };
    const delayMs = extraMs + this.#delayMs();
    if (delayMs === 0) arrive();
    else world.later(delayMs, arrive);
  }

  #apply(call) {
    const { method, args } = call;
    const result = this.memory[method](...args);
    this.history.applied(call, result);
    if (result === "full") this.lastSetbackAt = this.world.time.now;
    if (HINTING_METHODS.has(method) && result !== "full") this.#hint(args[0]);
    this.onApplied?.(call);
    return result;
  }

  #hint(name) {
    for (const watcher of this.watchers) {
      if (watcher.name !== name) continue;
      if (this.faults.losesHints) this.world.count("lost hint");
      else this.world.arrive(watcher.process, this.#delayMs(), () => this.watchers.has(watcher) && watcher.listener());
    }
  }

  /** Mostly short, so that the few long ones let other calls overtake. */
  #delayMs() {
    const { random, setting } = this.world;
    return Math.floor(random.fraction() ** 4 * (setting.storeMs + 1));
  }
}
