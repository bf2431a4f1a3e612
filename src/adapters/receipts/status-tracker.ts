// A StatusTracker keeps the status of each message. It writes each fact to a journal at once, so that the fact reaches
// the store with the ack that it describes, and removes it when the status is updated and its receipts are queued.
import { setTimeout as sleep } from "node:timers/promises";
import { SocketGDError, type Store } from "../../index.js";
import { Batcher } from "../shared/batches.js";
import { decodeRow, encodeRow } from "../shared/encoding.js";
import { asError, type Report } from "../shared/errors.js";
import { KeyedMutex } from "../shared/keyed-mutex.js";
import { StoreRetry } from "../shared/store-retry.js";
import { Journal } from "./journal.js";
import type { Change, RecentRows } from "./recent-rows.js";
import type { Fact, MessageStatus, Receipt, Side, TrackedMessage, Verdict } from "./types.js";

export interface IssuedReceipt {
  readonly receipt: Receipt;
  /** This fact made the receipt. If it is replayed, the receipt may not have been queued yet. */
  readonly factId: string;
  /** This receipt sets off a resend. */
  readonly resend: boolean;
}

export interface StatusRow {
  readonly message: TrackedMessage;
  /** The stored format fixes the name of this field. */
  readonly lines: IssuedReceipt[];
}

export interface StatusTrackerHost {
  readonly store: Store;
  readonly name: string;
  readonly statuses: Pick<RecentRows<StatusRow>, "get" | "updateAll">;
  /** A process that has been silent for this long has died, and others finish its facts. */
  readonly leaseMs: number;
  readonly report: Report;
  resends(message: TrackedMessage, verdict: Verdict): boolean;
  /** Queues whatever follows from a new receipt. */
  send(message: TrackedMessage, issued: IssuedReceipt): Promise<void>;
}

/** An Update applies a fact to its status, once the fact's write to the journal has ended. */
interface Update {
  readonly fact: Fact;
  readonly bytes: number;
  readonly journalled?: Promise<unknown>;
}

const MAX_OPEN_FACTS = 100_000;
const POLL_MS = 100;

const keyOf = ({ side, messageId }: Pick<TrackedMessage, "side" | "messageId">): string => `${messageId}/${side}`;
const resendsOf = ({ lines }: StatusRow): number => lines.filter((issued) => issued.resend).length;
const isOtherPeers = ({ message }: StatusRow, fact: Fact): boolean =>
  message.side === "received" && message.name !== fact.message.name;

export function statusOf(row: StatusRow): MessageStatus {
  const { messageId, side, event, name, interchangeId } = row.message;
  const receipts = row.lines.map((issued) => issued.receipt);
  const resends = side === "sent" ? resendsOf(row) : (receipts[0]?.resends ?? 0);
  const current = receipts.filter((receipt) => receipt.resends === resends);
  // The application's word is the last, even if the transport gave the message up without knowing its fate.
  const last = current.find(({ kind }) => kind === "application") ?? current[0];
  let state: MessageStatus["state"] = side === "received" ? "received" : resends > 0 ? "resending" : "pending";
  if (last) state = !last.success ? "failed" : last.kind === "system" ? "received" : "processed";
  return { messageId, side, event, name, interchangeId, state, reason: last?.reason, resends, receipts };
}

export class StatusTracker {
  private readonly storeRetry: StoreRetry;
  private readonly journal: Journal;
  private readonly updates = new Batcher<Update, StatusRow>(
    (updates) => this.applyAll(updates),
    ({ bytes }) => bytes,
  );
  /** Updates end in their order, so a reader that waits for this one sees all facts so far. */
  private lastUpdate: Promise<unknown> | undefined;
  private readonly sendMutex = new KeyedMutex();
  private readonly open = new Map<string, Promise<void>>();
  private readonly timer: NodeJS.Timeout;
  private readonly startedAt = Date.now();
  private readonly started: Promise<void>;
  private isStopped = false;
  private replaying: Promise<void> | undefined;
  /** A replay may have read these facts just before they were removed, and must not send them again. */
  private readonly finishedDuringReplay = new Set<string>();
  /** Facts from before this tracker's start may be those of a killed process whose lease has yet to run out. */
  private hasInheritedFacts = false;

  constructor(private readonly host: StatusTrackerHost) {
    this.storeRetry = new StoreRetry(host.report);
    this.journal = new Journal(host.store, host.name, host.leaseMs, this.storeRetry);
    this.started = this.replay("all");
    this.timer = setInterval(() => void this.replay("abandoned"), host.leaseMs / 2).unref();
  }

  /** The tracker keeps what it is given, so the application must have no way to change that. */
  async record(message: TrackedMessage, verdicts: readonly Verdict[]): Promise<void> {
    if (this.open.size >= MAX_OPEN_FACTS) {
      throw new SocketGDError("QUEUE_FULL", "Too many receipts wait for the store or the mapper. Check them.");
    }
    const fact: Fact = { id: this.journal.newId(), at: Date.now(), message, verdicts };
    const value = encodeRow(fact);
    // If only this write fails, applying the fact still saves it.
    const journalled = this.journal.write(fact.id, value).catch((cause) => this.storeRetry.failed(cause));
    const update = { fact, bytes: value.length, journalled };
    // What the journal held at the start came first.
    const updated = this.started.then(() => this.update(update));
    return this.finish(fact, updated);
  }

  async find(side: Side, messageId: string): Promise<StatusRow | undefined> {
    await this.started;
    await Promise.allSettled([this.lastUpdate]);
    return this.storeRetry.run(() => this.host.statuses.get(keyOf({ side, messageId })));
  }

  /** Finds a status, and if there is none looks at what another process had only put in the journal. */
  async search(side: Side, messageId: string): Promise<StatusRow | undefined> {
    const found = await this.find(side, messageId);
    if (found) return found;
    await this.replaying;
    await this.replay("all");
    return this.find(side, messageId);
  }

  /** Resolves once this process has finished the facts that it has in hand. */
  async settled(): Promise<void> {
    await Promise.all([this.started, this.replaying]);
    await Promise.allSettled(this.open.values());
  }

  /** Also waits until someone has finished the facts from before this tracker's start. */
  async drained(): Promise<void> {
    await this.started;
    while (this.hasInheritedFacts && !this.isStopped) await sleep(POLL_MS).then(() => this.replay("abandoned"));
    await this.settled();
  }

  /** What is still unfinished after `waitMs` stays in the journal, for another process. */
  async close(waitMs: number): Promise<void> {
    this.isStopped = true;
    clearInterval(this.timer);
    this.storeRetry.stop();
    await Promise.race([this.settled(), sleep(waitMs, undefined, { ref: false })]);
    await this.journal.close();
  }

  private update(update: Update): Promise<StatusRow> {
    return (this.lastUpdate = this.updates.add(update));
  }

  private async applyAll(updates: readonly Update[]): Promise<StatusRow[]> {
    await Promise.all(updates.map(({ journalled }) => journalled));
    const facts = updates.map(({ fact }) => fact);
    const rows = new Map<Fact, StatusRow>();
    await this.apply(facts, keyOf, rows);
    // A sender chooses its keys, so two peers can bring the same one. Neither may get the other's receipts.
    const clashing = facts.filter((fact) => isOtherPeers(rows.get(fact) as StatusRow, fact));
    if (clashing.length > 0) await this.apply(clashing, (message) => `${keyOf(message)}/${message.name}`, rows);
    return facts.map((fact) => rows.get(fact) as StatusRow);
  }

  /** Puts the status that each fact has led to in `rows`. */
  private apply(
    facts: readonly Fact[],
    keyFor: (message: TrackedMessage) => string,
    rows: Map<Fact, StatusRow>,
  ): Promise<void> {
    const factsByKey = new Map<string, Fact[]>();
    for (const fact of facts) {
      const key = keyFor(fact.message);
      if (!factsByKey.get(key)?.push(fact)) factsByKey.set(key, [fact]);
    }
    const changes = new Map<string, Change<StatusRow>>();
    for (const [key, own] of factsByKey) {
      changes.set(key, (old) => {
        const row = old ?? { message: own[0].message, lines: [] };
        const linesBefore = row.lines.length;
        for (const fact of own) {
          rows.set(fact, row);
          if (!isOtherPeers(row, fact)) for (const verdict of fact.verdicts) this.add(row, fact, verdict);
        }
        return old && row.lines.length === linesBefore ? undefined : row;
      });
    }
    return this.storeRetry.run(() => this.host.statuses.updateAll(changes));
  }

  private finish(fact: Fact, updated: Promise<StatusRow>): Promise<void> {
    const finished = this.sendAndRemove(fact, updated);
    this.open.set(fact.id, finished);
    return finished;
  }

  private async sendAndRemove(fact: Fact, updated: Promise<StatusRow>): Promise<void> {
    try {
      const { message, lines } = await updated;
      const own = lines.filter(({ factId }) => factId === fact.id);
      if (own.length > 0) {
        await this.sendMutex.run(keyOf(message), async () => {
          for (const issued of own) await this.host.send(message, issued);
        });
      }
      await this.journal.remove(fact.id);
      if (this.replaying) this.finishedDuringReplay.add(fact.id);
    } finally {
      this.open.delete(fact.id);
    }
  }

  /** The first receipt of each kind for each copy counts. */
  private add(row: StatusRow, fact: Fact, verdict: Verdict): void {
    const { message, lines } = row;
    if (message.side === "sent" && verdict.resends !== resendsOf(row)) return;
    if (lines.some(({ receipt }) => receipt.kind === verdict.kind && receipt.resends === verdict.resends)) return;
    const { messageId, event, name, interchangeId } = message;
    const receipt = { messageId, ...verdict, event, name, interchangeId, at: new Date(fact.at).toISOString() };
    lines.push({ receipt, factId: fact.id, resend: this.host.resends(message, verdict) });
  }

  /** Finishes abandoned facts. With "all", those in other hands also reach their statuses, but are not sent. */
  private replay(scope: "all" | "abandoned"): Promise<void> {
    const failed = (cause: unknown): void =>
      this.host.report(asError(cause, "STORE_UNAVAILABLE", "Receipts were not replayed"));
    const run = async (): Promise<void> => {
      let hasInheritedFacts = false;
      for await (const rows of this.journal.pages()) {
        const updates: Promise<unknown>[] = [];
        for (const { key, value, isInOtherHands } of rows) {
          hasInheritedFacts ||= isInOtherHands && parseInt(key, 10) <= this.startedAt;
          if (isInOtherHands ? scope === "abandoned" : this.isInHand(key)) continue;
          const fact = decodeRow<Fact>(value);
          const updated = this.update({ fact, bytes: value.length });
          updates.push(updated);
          (isInOtherHands ? updated : this.finish(fact, updated)).catch(failed);
        }
        await Promise.allSettled(updates);
      }
      this.hasInheritedFacts = hasInheritedFacts;
    };
    return (this.replaying ??= run()
      .catch(failed)
      .finally(() => {
        this.replaying = undefined;
        this.finishedDuringReplay.clear();
      }));
  }

  private isInHand(id: string): boolean {
    return this.open.has(id) || this.finishedDuringReplay.has(id);
  }
}
