import { SocketGDError, type Store } from "../../index.js";
import { asError, decodeRow, encodeRow, Persistence, Turns, type Report } from "../delivery/index.js";
import { timeKey, type RecentRows } from "./recent-rows.js";
import type { Fact, MessageStatus, Receipt, Side, Tracked, Verdict } from "./types.js";

export interface Line {
  readonly receipt: Receipt;
  /** The fact that made it. If that one is replayed, the receipt may not have been queued yet. */
  readonly factId: string;
  /** This receipt sets off a resend. */
  readonly resend: boolean;
}

export interface Sheet {
  readonly message: Tracked;
  readonly lines: Line[];
}

export interface LedgerSettings {
  readonly store: Store;
  readonly name: string;
  readonly sheets: RecentRows<Sheet>;
  /** A fact this old belongs to a process that died, or to a write that failed. */
  readonly replayAfterMs: number;
  readonly report: Report;
  resends(message: Tracked, verdict: Verdict): boolean;
  /** Queues whatever follows from a new line. */
  post(message: Tracked, line: Line): Promise<void>;
}

const MAX_OPEN_FACTS = 100_000;
const PAGE_ROWS = 256;

const keyOf = ({ side, messageId }: Pick<Tracked, "side" | "messageId">): string => `${messageId}/${side}`;
const resendsOf = ({ lines }: Sheet): number => lines.filter((line) => line.resend).length;
const isAnothers = ({ message }: Sheet, fact: Fact): boolean =>
  message.side === "received" && message.name !== fact.message.name;

export function statusOf(sheet: Sheet): MessageStatus {
  const { messageId, side, event, name, interchangeId } = sheet.message;
  const receipts = sheet.lines.map((line) => line.receipt);
  const resends = side === "sent" ? resendsOf(sheet) : (receipts[0]?.resends ?? 0);
  const current = receipts.filter((receipt) => receipt.resends === resends);
  // The application's word is the last, even if the transport gave the message up without knowing its fate.
  const last = current.find(({ kind }) => kind === "application") ?? current[0];
  let state: MessageStatus["state"] = side === "received" ? "received" : resends > 0 ? "resending" : "pending";
  if (last) state = !last.success ? "failed" : last.kind === "system" ? "received" : "processed";
  return { messageId, side, event, name, interchangeId, state, reason: last?.reason, resends, receipts };
}

/**
 * The status of each message. A fact is written to a journal at once, so that it reaches the store with the ack that
 * it describes. It leaves the journal when the status is updated and its receipts are queued.
 */
export class Ledger {
  private readonly persistence: Persistence;
  private readonly updates = new Turns();
  /** Apart from updates, so that a mapper can ask for a status. */
  private readonly posts = new Turns();
  private readonly open = new Map<string, Promise<unknown>>();
  private readonly journalTable: string;
  private readonly timer: NodeJS.Timeout;
  private readonly started: Promise<void>;
  private replaying: Promise<void> | undefined;

  constructor(private readonly settings: LedgerSettings) {
    this.persistence = new Persistence(settings.report);
    this.journalTable = `receipts-journal:${settings.name}`;
    this.started = this.replay(0);
    this.timer = setInterval(() => void this.replay(settings.replayAfterMs), settings.replayAfterMs).unref();
  }

  async record(message: Tracked, verdicts: readonly Verdict[]): Promise<void> {
    if (this.open.size >= MAX_OPEN_FACTS) {
      throw new SocketGDError("QUEUE_FULL", "Too many receipts wait for the store or the mapper. Check them.");
    }
    const id = timeKey();
    const value = encodeRow({ id, at: Date.now(), message, verdicts } satisfies Fact);
    const fact = decodeRow<Fact>(value);
    // If only this write fails, applying the fact still saves it.
    const journalled = Promise.allSettled([this.journal(id, value)]);
    return this.finish(
      fact,
      this.started.then(() => this.update(fact, journalled)),
    );
  }

  async find(side: Side, messageId: string): Promise<Sheet | undefined> {
    const key = keyOf({ side, messageId });
    await this.started;
    return this.updates.take(key, () => this.persistence.run(() => this.settings.sheets.get(key)));
  }

  /** Like `find`, but also looks at what another process had only put in the journal. */
  async search(side: Side, messageId: string): Promise<Sheet | undefined> {
    const found = await this.find(side, messageId);
    if (found) return found;
    await this.replaying;
    await this.replay(0);
    return this.find(side, messageId);
  }

  async settled(): Promise<void> {
    await Promise.all([this.started, this.replaying]);
    await Promise.all(this.open.values());
  }

  stop(): void {
    clearInterval(this.timer);
    this.persistence.stop();
  }

  private async journal(key: string, value: Uint8Array | null): Promise<void> {
    await this.persistence.run(() => this.settings.store.writeRows(this.journalTable, [{ key, value }]));
  }

  private update(fact: Fact, after?: Promise<unknown>): Promise<Sheet> {
    const key = keyOf(fact.message);
    return this.updates.take(key, async () => {
      await after;
      const sheet = await this.apply(key, fact);
      // A sender chooses its keys, so two peers can bring the same one. Neither may get the other's receipts.
      return isAnothers(sheet, fact) ? this.apply(`${key}/${fact.message.name}`, fact) : sheet;
    });
  }

  private async apply(key: string, fact: Fact): Promise<Sheet> {
    let sheet!: Sheet;
    const change = (old: Sheet | undefined): Sheet | undefined => {
      sheet = old ?? { message: fact.message, lines: [] };
      if (isAnothers(sheet, fact)) return undefined;
      const added = fact.verdicts.filter((verdict) => this.add(sheet, fact, verdict));
      return old && added.length === 0 ? undefined : sheet;
    };
    await this.persistence.run(() => this.settings.sheets.update(key, change));
    return sheet;
  }

  private finish(fact: Fact, updated: Promise<Sheet>): Promise<void> {
    const { post } = this.settings;
    const postAll = async ({ message, lines }: Sheet): Promise<void> => {
      for (const line of lines) if (line.factId === fact.id) await post(message, line);
    };
    const finished = updated
      .then((sheet) => this.posts.take(keyOf(fact.message), () => postAll(sheet)))
      .then(() => this.journal(fact.id, null))
      .finally(() => this.open.delete(fact.id));
    this.open.set(fact.id, Promise.allSettled([finished]));
    return finished;
  }

  /** The first receipt of each kind for each copy counts. */
  private add(sheet: Sheet, fact: Fact, verdict: Verdict): boolean {
    const { message, lines } = sheet;
    if (message.side === "sent" && verdict.resends !== resendsOf(sheet)) return false;
    if (lines.some(({ receipt }) => receipt.kind === verdict.kind && receipt.resends === verdict.resends)) return false;
    const { messageId, event, name, interchangeId } = message;
    const receipt = { messageId, ...verdict, event, name, interchangeId, at: new Date(fact.at).toISOString() };
    lines.push({ receipt, factId: fact.id, resend: this.settings.resends(message, verdict) });
    return true;
  }

  private replay(minAgeMs: number): Promise<void> {
    const { store, report } = this.settings;
    const failed = (cause: unknown): void => report(asError(cause, "STORE_UNAVAILABLE", "Receipts were not replayed"));
    const run = async (): Promise<void> => {
      const newest = Date.now() - minAgeMs;
      for (let after: string | undefined; ;) {
        const rows = await this.persistence.run(() => store.scanRows(this.journalTable, { after, limit: PAGE_ROWS }));
        const facts = rows.filter(({ key }) => !this.open.has(key)).map(({ value }) => decodeRow<Fact>(value));
        const due = facts.filter(({ at }) => minAgeMs === 0 || at <= newest);
        const updates = due.map((fact) => this.update(fact));
        due.forEach((fact, index) => void this.finish(fact, updates[index]).catch(failed));
        await Promise.allSettled(updates);
        if (rows.length < PAGE_ROWS || due.length < facts.length) return;
        after = rows[PAGE_ROWS - 1].key;
      }
    };
    return (this.replaying ??= run()
      .catch(failed)
      .finally(() => (this.replaying = undefined)));
  }
}
