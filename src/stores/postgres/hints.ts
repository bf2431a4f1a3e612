// Calls watchers. Each batch stores the names that it hints, and a poll fetches those of other processes. NOTIFY only
// brings the next poll forward, so nothing is missed where it does not arrive.
import type { Problems } from "../problems.js";
import type { Batcher } from "./batcher.js";
import { unavailable } from "./failures.js";
import { Listener } from "./listener.js";
import type { Pools } from "./pools.js";

const DEAF_POLL_MS = 100;
/** Hints are deleted after 30 s, so a longer gap between polls may have missed some. */
const MAX_GAP_MS = 15_000;
const MAX_POSTED_NAMES = 1024;

interface Watcher {
  readonly listener: () => void;
}

export interface HintsHost {
  readonly problems: Problems;
  /** These names have mail that a transaction has committed, and that is not in their mailbox yet. */
  collect(names: readonly string[]): Promise<void>;
  polled(): void;
}

/** What lasts from the first watcher to the last. */
interface Watch {
  readonly listener: Listener;
  timer?: NodeJS.Timeout;
  isPolling: boolean;
  pollsAgain: boolean;
  lastPoll?: { readonly snapshot: string; readonly sentAt: number };
}

const nextIdIn = (snapshot: string): bigint => BigInt(snapshot.split(":")[1]);

export class Hints {
  private readonly watchers = new Map<string, readonly Watcher[]>();
  private current: Watch | undefined;

  constructor(
    private readonly pools: Pick<Pools, "ownSession">,
    private readonly batcher: Pick<Batcher, "run" | "sender">,
    private readonly pollMs: number,
    private readonly host: HintsHost,
  ) {}

  watch(name: string, listener: () => void): () => void {
    const { watchers } = this;
    const watcher = { listener };
    watchers.set(name, (watchers.get(name) ?? []).concat(watcher));
    // A hint may have come between the caller's last look and now. The first poll wakes everybody.
    if (this.current) this.call(name, watcher);
    else this.start();
    return () => {
      const others = watchers.get(name)?.filter((other) => other !== watcher);
      if (others?.length) watchers.set(name, others);
      else watchers.delete(name);
    };
  }

  wake(names: Iterable<string>): void {
    for (const name of names) this.watchers.get(name)?.forEach((watcher) => this.call(name, watcher));
  }

  stop(): void {
    this.watchers.clear();
    clearTimeout(this.current?.timer);
    this.current?.listener.stop();
    this.current = undefined;
    this.host.problems.end("connection");
    this.host.problems.end("hints");
  }

  /** Each call gets a task of its own, so that a listener that throws stops no other. */
  private call(name: string, watcher: Watcher): void {
    queueMicrotask(() => this.watchers.get(name)?.includes(watcher) && watcher.listener());
  }

  private start(): void {
    const { batcher } = this;
    const schema = batcher.sender.slice(0, batcher.sender.indexOf(" ") + 1);
    const listener = new Listener(this.pools, (from) => {
      if (from !== batcher.sender && from.startsWith(schema)) void this.keepPolling(watch);
    });
    const watch: Watch = (this.current = { listener, isPolling: false, pollsAgain: false });
    void this.keepPolling(watch);
  }

  private async keepPolling(watch: Watch): Promise<void> {
    if (this.current !== watch) return;
    if (this.watchers.size === 0) return this.stop();
    watch.pollsAgain = watch.isPolling;
    if (watch.isPolling) return;
    clearTimeout(watch.timer);
    watch.isPolling = true;
    try {
      await this.poll(watch);
    } catch (error) {
      watch.lastPoll = undefined;
      if (this.current === watch) this.host.problems.begin("connection", unavailable(error));
    }
    watch.isPolling = false;
    if (this.current !== watch) return;
    if (watch.pollsAgain) return void this.keepPolling(watch);
    const isDeaf = watch.lastPoll && !watch.listener.isListening;
    const delayMs = isDeaf ? Math.min(this.pollMs, DEAF_POLL_MS) : this.pollMs;
    watch.timer = setTimeout(() => void this.keepPolling(watch), delayMs);
  }

  private async poll(watch: Watch): Promise<void> {
    const { host } = this;
    const { lastPoll } = watch;
    const sentAt = Date.now();
    const args = (): object => ({ snapshot: lastPoll?.snapshot, maxPosted: MAX_POSTED_NAMES });
    const [{ facts }, ...found] = await this.batcher.run({ operation: "poll", args });
    if (this.current !== watch) return;
    const snapshot = facts as string;
    watch.lastPoll = { snapshot, sentAt };
    host.problems.end("connection");
    host.polled();
    this.listen(watch.listener);

    const isRolledBack = lastPoll && nextIdIn(snapshot) < nextIdIn(lastPoll.snapshot);
    if (!lastPoll || isRolledBack || Date.now() - lastPoll.sentAt > MAX_GAP_MS) this.wake(this.watchers.keys());
    for (const { facts, bytes } of found) if (facts === "hints") this.wake(JSON.parse(String(bytes)) as string[]);
    const posted = found.filter(({ facts }) => facts === "posted").map(({ key }) => key);
    if (posted.length > 0) await host.collect(posted);
    if (posted.length === MAX_POSTED_NAMES) watch.pollsAgain = true;
  }

  private listen(listener: Listener): void {
    const { problems } = this.host;
    listener.keepUp().then(
      () => listener.isListening && problems.end("hints"),
      (error: unknown) => problems.begin("hints", unavailable(error, "Cannot LISTEN, so mail is found by polling")),
    );
  }
}
