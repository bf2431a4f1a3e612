// Lets a hub ask the node that owns some names to look at their sockets, or to act on them. Requests and answers are
// rows under the id of the hub that they are for, which a hint wakes. Nothing is written while nobody asks.
//
// The store lists a killed node as an owner for ever. So a node that does not answer is marked as silent, and nobody
// waits for it again. One that only stood still removes the mark when it next reads its rows.
import type { Cancel } from "../../common/clock.js";
import { decode, pack, type Row } from "../../transport/hosting.js";
import { removal } from "../mail/replies.js";
import type { HubNode } from "../node.js";

const REQUESTS = "requests";
const REQUEST_TTL_MS = 60_000;
const SILENCE_TTL_MS = 3_600_000;
const POLL_MS = 250;
const PAGE = { limit: 256, maxBytes: 1024 * 1024 };

/** "check" makes the node find out whether it still owns the name. */
export type RequestKind = "online" | "disconnect" | "check";
type Content = [kind: RequestKind, names: readonly string[]] | [kind: "answer", connected: boolean[]];

const channelOf = (hubId: string): string => `${hubId} requests`;
const silenceKey = (hubId: string): string => `${hubId}:silent`;

export class Requests {
  private readonly open = new Map<string, (answer: boolean[]) => void>();
  private serial = 0;
  private stopWatching: Cancel | undefined;
  private reading: Promise<void> | undefined;
  private readsAgain = false;
  private wasAsked = false;
  private isStopped = false;

  /** `serve` returns whether each name had a client. */
  constructor(
    private readonly node: HubNode,
    private readonly serve: (kind: RequestKind, names: readonly string[]) => Promise<boolean[]>,
  ) {}

  start(): void {
    this.stopWatching ??= this.node.settings.store.watch(channelOf(this.node.id), () => void this.read());
  }

  /** The mark spares the wait of a hub that has just seen this node as an owner. */
  async stop(): Promise<void> {
    const { node } = this;
    this.isStopped = true;
    this.stopWatching?.();
    if (this.wasAsked) await this.markSilent(node.id).catch((cause: unknown) => node.storeFailed(cause));
  }

  /** Undefined if that node is marked as silent, or does not answer within `probeTimeoutMs`. */
  async ask(hubId: string, kind: RequestKind, names: readonly string[]): Promise<boolean[] | undefined> {
    const { node } = this;
    const { store, probeTimeoutMs } = node.settings;
    const serial = String(this.serial++);
    let answer: boolean[] | undefined;
    let wake: (() => void) | undefined;
    this.start();
    if (await node.persist(() => this.isSilent(hubId))) return undefined;
    this.open.set(serial, (connected) => ((answer = connected), wake?.()));
    try {
      await this.post(hubId, serial, [kind, names]);
      // Polls are counted, so that a pause of this process is not held against the other.
      for (let leftMs = Math.min(probeTimeoutMs, REQUEST_TTL_MS); !answer && leftMs > 0; leftMs -= POLL_MS) {
        await new Promise<void>((resolve) => {
          const stopTimer = node.after(Math.min(POLL_MS, leftMs), resolve);
          wake = () => (stopTimer(), resolve());
        });
        // Either hint can be lost.
        if (!answer) await this.read();
        if (answer) break;
        if (await node.persist(() => this.isSilent(hubId))) return answer;
        await node.persist(() => store.notify(channelOf(hubId)));
      }
      if (answer) return answer;
      await node.persist(() => this.markSilent(hubId));
      await node.persist(() => store.notify(channelOf(hubId)));
      return answer;
    } finally {
      this.open.delete(serial);
    }
  }

  private async isSilent(hubId: string): Promise<boolean> {
    const { store, clock } = this.node.settings;
    const [mark] = await store.getRows(REQUESTS, [silenceKey(hubId)]);
    if (!mark) return false;
    if (clock.now() - Number(decode(mark).value) > SILENCE_TTL_MS / 2) await this.markSilent(hubId, mark);
    await store.notify(channelOf(hubId));
    return true;
  }

  private async markSilent(hubId: string, expect?: Uint8Array): Promise<void> {
    const { store, clock } = this.node.settings;
    const mark = { key: silenceKey(hubId), value: pack(clock.now()), ttlMs: SILENCE_TTL_MS, expect };
    await store.writeRows(REQUESTS, [mark]);
  }

  private post(hubId: string, serial: string, content: Content): Promise<void> {
    const { node } = this;
    const { store } = node.settings;
    // An answer has its request's serial, which may also be that of a request in the same direction.
    const key = `${hubId}:${node.id}:${serial}:${content[0]}`;
    return node.persist(async () => {
      await store.writeRows(REQUESTS, [{ key, value: pack(content), ttlMs: REQUEST_TTL_MS }]);
      await store.notify(channelOf(hubId));
    });
  }

  private read(): Promise<void> {
    this.readsAgain = true;
    return (this.reading ??= this.readUntilQuiet());
  }

  private async readUntilQuiet(): Promise<void> {
    while (this.readsAgain) {
      this.readsAgain = false;
      await this.readPage().catch((cause: unknown) => this.isStopped || this.node.storeFailed(cause));
    }
    this.reading = undefined;
  }

  private async readPage(): Promise<void> {
    const { id, settings, yielder } = this.node;
    if (this.isStopped) return;
    const rows = await settings.store.scanRows(REQUESTS, { prefix: `${id}:`, ...PAGE });
    if (rows.length === 0 || this.isStopped) return;
    for (const row of rows) if (row.key !== silenceKey(id)) this.take(row);
    const bytes = rows.reduce((sum, { value }) => sum + value.length, 0);
    const taken = rows.map(({ key }) => removal(key));
    await settings.store.writeRows(REQUESTS, taken);
    yielder.spend(rows.length, bytes);
    if (rows.length < PAGE.limit && bytes < PAGE.maxBytes) return;
    this.readsAgain = true;
    await yielder.next();
  }

  private take({ key, value }: Row): void {
    const [, from, serial] = key.split(":");
    const content = decode(value).value as Content;
    if (content[0] === "answer") return this.open.get(serial)?.(content[1]);
    this.wasAsked = true;
    this.node.work.add(this.serve(...content).then((connected) => this.post(from, serial, ["answer", connected])));
  }
}
