import { invalidArgument, type SocketGDError } from "../../protocol/errors.js";
import type { ClaimRequest } from "../../transport/persistence/store.js";
import { withDeadline } from "../deadline.js";
import { OrderedStore } from "../ordered/store.js";
import type { Work } from "../ordered/store.js";
import type { Steps, Transaction } from "../ordered/transaction.js";
import { Problems } from "../problems.js";
import { lossListeners, withConnection } from "./connections.js";
import { explain, transact } from "./database.js";
import { once } from "./once.js";
import { bePresent, isGone, sleep, thisPage } from "./presence.js";
import { adopt, inOwnSlot, mayAdopt, otherPages, takeOver } from "./slots.js";

/** How long a gone page's slot is left for that tab's reload, before an open tab adopts it. */
const GRACE_MS = 5000;
/** A page that is not gone within this time counts as alive. */
const PROBE_MS = 1000;

const slotChoices = new Map<string, Promise<void>>();

/** A durable store for pages. Tabs work side by side, and what a closed tab left is sent by another. */
export class IndexedDBStore extends OrderedStore {
  private channel?: BroadcastChannel;
  /** For each name claimed here, the other pages whose end is awaited. */
  private readonly awaited = new Map<string, Set<string>>();
  readonly #problems = new Problems();
  #searchTimer?: ReturnType<typeof setTimeout>;
  readonly #report = (cause: unknown): void => this.#problems.begin("other tabs", explain(cause, this.database));
  readonly #wakeAll = (): void => this.watchers.forEach((_, name) => this.wake(name));

  constructor(readonly database = "socketgd") {
    super();
    if (typeof database !== "string") throw invalidArgument("IndexedDBStore takes a database name, or nothing.");
  }

  override async claim(name: string, request: ClaimRequest) {
    if (!this.awaited.has(name)) this.awaited.set(name, new Set());
    const claim = await super.claim(name, request);
    void this.#awaitOrphans(name);
    return claim;
  }

  /** A tab that has only just closed still counts as gone, but none is given time to reload. */
  async adoptLeftovers(name: string): Promise<number> {
    const adoptIfGone = async (page: string): Promise<boolean> =>
      !!(await Promise.race([isGone(page, true), sleep(PROBE_MS)])) &&
      this.#transact(true, (tx) => adopt(tx, name, page, true));
    try {
      const pages = await this.#transact(false, (tx) => otherPages(tx, name));
      return (await Promise.all(pages.map(adoptIfGone))).filter((isAdopted) => !isAdopted).length;
    } catch (cause) {
      throw explain(cause, this.database);
    }
  }

  override watch(name: string, listener: () => void): () => void {
    this.#listen();
    lossListeners.add(this.#wakeAll);
    return super.watch(name, listener);
  }

  onProblem(listener: (error: SocketGDError) => void): () => void {
    return this.#problems.listen(listener);
  }

  /** The connection is the page's, and stays open. */
  close(): void {
    this.awaited.clear();
    lossListeners.delete(this.#wakeAll);
    this.channel?.close();
    this.channel = undefined;
  }

  protected run<Result>(work: Work<Result>, writes: boolean, name?: string): Promise<Result> {
    const attempt = async () => {
      if (writes && name) {
        await bePresent();
        const key = JSON.stringify([this.database, name]);
        await once(slotChoices, key, () => this.#chooseSlot(name, "socketgd" + key));
      }
      return this.#transact(writes, (tx) => (name ? inOwnSlot(tx, name, work) : work(tx, "")));
    };
    return withDeadline(attempt().catch((cause: unknown) => Promise.reject(explain(cause, this.database))));
  }

  #transact<Result>(writes: boolean, work: (tx: Transaction) => Steps<Result>): Promise<Result> {
    return withConnection(this.database, (connection) =>
      transact(connection, writes, work, (name) => {
        this.wake(name);
        this.#listen().postMessage(name);
      }),
    );
  }

  #listen(): BroadcastChannel {
    if (!this.channel) {
      this.channel = new BroadcastChannel("socketgd:" + this.database);
      this.channel.onmessage = ({ data: name }: MessageEvent<string>) => {
        this.wake(name);
        void this.#awaitOrphans(name);
      };
      // In a server-side render, Node's channel would keep the process alive.
      (this.channel as { unref?(): void }).unref?.();
    }
    return this.channel;
  }

  /** Takes over the slot of a page that is gone, if there is one; best of all, this tab's before its reload. */
  async #chooseSlot(name: string, sessionKey: string): Promise<void> {
    let previous: string | null | undefined;
    try {
      previous = sessionStorage.getItem(sessionKey);
    } catch {
      // A worker has no sessionStorage.
    }
    const pages = await this.#transact(false, (tx) => otherPages(tx, name));
    pages.sort((a, b) => Number(b === previous) - Number(a === previous));
    // The previous page may still be unloading. Or this tab is its duplicate, and it stays.
    const probes = pages.map((page) =>
      Promise.race([isGone(page, page === previous).catch(this.#report), sleep(PROBE_MS)]),
    );
    for (const [index, page] of pages.entries()) {
      if ((await probes[index]) && (await this.#transact(true, (tx) => takeOver(tx, name, page)))) break;
    }
    try {
      sessionStorage.setItem(sessionKey, thisPage());
    } catch {
      // Without it a reload takes any gone page's slot.
    }
  }

  async #awaitOrphans(name: string): Promise<void> {
    const awaited = this.awaited.get(name);
    if (!awaited) return;
    try {
      for (const page of await this.#transact(false, (tx) => otherPages(tx, name))) {
        if (!awaited.has(page)) void this.#adoptWhenGone(name, page, awaited.add(page));
      }
      this.#problems.end("other tabs");
    } catch (cause) {
      this.#report(cause);
      clearTimeout(this.#searchTimer);
      this.#searchTimer = setTimeout(() => this.awaited.forEach((_, each) => this.#awaitOrphans(each)), GRACE_MS);
    }
  }

  async #adoptWhenGone(name: string, page: string, awaited: Set<string>): Promise<void> {
    while (awaited.has(page)) {
      const gone = await isGone(page, true).catch(this.#report);
      await sleep(GRACE_MS);
      if (this.awaited.get(name) !== awaited) return;
      if (gone && (await this.#tryToAdopt(name, page).catch(this.#report))) {
        awaited.delete(page);
        this.#problems.end("other tabs");
      }
    }
  }

  async #tryToAdopt(name: string, page: string): Promise<boolean> {
    return (
      // Another user's slot can wait for days, and looking at it must not take the write lock each time.
      (await this.#transact(false, (tx) => mayAdopt(tx, name, page))) &&
      // A page that had only lost its connection has shown itself again by now.
      (await isGone(page, false)) &&
      this.#transact(true, (tx) => adopt(tx, name, page, this.watchers.has(name)))
    );
  }
}
