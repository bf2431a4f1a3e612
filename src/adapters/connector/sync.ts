// A SyncRun compares what the BL fetches with the approvals that the backend knows, and sends the differences in bulks.
// It reports a deletion only after a complete fetch, and never for an approval that may have come as a bad record.
import { randomUUID } from "node:crypto";
import { setImmediate as nextTurn } from "node:timers/promises";
import { canLookUp } from "./business-logic.js";
import { ConnectorError } from "./errors.js";
import { fetchPages } from "./fetching.js";
import { identified, MAX_RECORD_LENGTH, onlyRecord, signaturesOf, sourceIdOf } from "./records.js";
import type { TaskContext } from "./task-context.js";
import type { Approval, Fields, SkippedRecord, SyncCounts } from "./types.js";

const MAX_LISTED_SKIPS = 100;
const RECORDS_PER_TURN = 500;

/** Only this much of a known approval is held, so that memory does not depend on the records' size. */
interface KnownApproval {
  readonly id: unknown;
  readonly syncver: unknown;
  readonly sync: unknown;
  readonly deleted: boolean;
  readonly page: number;
  readonly index: number;
}

/** Fills one bulk while the backend takes the one before. */
class BulkSender {
  private approvals: Approval[] = [];
  /** This is the length of the bulk as a JSON array. */
  private length = 1;
  private sending: Promise<void> = Promise.resolve();

  constructor(private readonly task: TaskContext) {}

  async add(approval: Approval): Promise<void> {
    const length = JSON.stringify(approval).length + 1;
    if (this.length + length > Math.min(this.task.settings.bulkSize, MAX_RECORD_LENGTH)) await this.dispatch();
    this.approvals.push(approval);
    this.length += length;
  }

  async finish(): Promise<void> {
    await this.dispatch();
    await this.sending;
  }

  private async dispatch(): Promise<void> {
    await this.sending;
    if (this.approvals.length === 0) return;
    this.sending = this.send(this.approvals);
    // The next dispatch or finish throws the failure.
    this.sending.catch(() => {});
    this.approvals = [];
    this.length = 1;
  }

  private async send(approvals: Approval[]): Promise<void> {
    const bulk = { bulkId: randomUUID(), sourceIdPath: this.task.settings.sourceIdPath, approvals };
    for (let taken = false; !taken;) {
      this.task.options.signal.throwIfAborted();
      taken = await this.task.call("bulk", bulk);
    }
  }
}

export class SyncRun {
  private readonly counts: SyncCounts;
  private readonly skippedRecords: SkippedRecord[] = [];
  /** A known approval leaves this map when `fetch` gives it, so those that are left at the end are gone. */
  private readonly unseen = new Map<string, KnownApproval>();
  private readonly seen = new Set<string>();
  /** These known approvals came as bad or marked records, so they still exist. */
  private readonly leftAlone = new Set<string>();
  private readonly bulks: BulkSender;
  /** A bad record showed no id, so it could be any of the unseen ones. */
  private sawRecordWithoutId = false;

  constructor(private readonly task: TaskContext) {
    this.bulks = new BulkSender(task);
    this.counts = Object.assign(task.progress, {
      fetched: 0,
      added: 0,
      changed: 0,
      unchanged: 0,
      deleted: 0,
      skipped: 0,
    });
  }

  async run(knownPages: number): Promise<Fields> {
    const { connector, options } = this.task;
    for (let page = 0; page < knownPages; page++) await this.loadKnown(page);
    let partial = false;
    try {
      for await (const page of fetchPages(connector, options)) {
        options.signal.throwIfAborted();
        partial ||= page.partial;
        for (const raw of page.records) {
          const changed = this.compare(raw);
          if (changed) await this.bulks.add(changed);
          // An unchanged list never waits for the backend, and must not starve the socket and the timers.
          if (++this.counts.fetched % RECORDS_PER_TURN === 0) await nextTurn();
        }
      }
      // A BL may answer the signal by ending its list early.
      options.signal.throwIfAborted();
      if (!partial) await this.sendDeletions(knownPages);
    } finally {
      await this.bulks.finish();
    }
    return { ...this.counts, skippedRecords: this.skippedRecords, ...(partial && { partialSync: true }) };
  }

  private async loadKnown(page: number): Promise<void> {
    const { sourceIdPath } = this.task.settings;
    const entries = await this.task.call("known", { page, sourceIdPath });
    entries.forEach(([sourceId, id, syncver, sync, deleted], index) => {
      if (sourceId === null) {
        throw new ConnectorError("INVALID_ARGUMENT", `A known approval has no ${sourceIdPath}. Pass what onBulk gave.`);
      }
      if (!deleted || !this.unseen.has(sourceId))
        this.unseen.set(sourceId, { id, syncver, sync, deleted, page, index });
    });
  }

  /** Returns the record, if the backend needs it. */
  private compare(raw: unknown): Approval | undefined {
    const { records, settings } = this.task;
    let record: Approval | undefined;
    try {
      record = records.makeUnlessExists(raw);
    } catch (error) {
      return this.skip(this.leaveAlone(raw), this.task.failureOf(error).message);
    }
    if (!record) return this.countExisting(this.leaveAlone(raw));
    if (record.deleted) return undefined;
    const sourceId = sourceIdOf(record, settings.sourceIdPath) as string;
    if (this.seen.has(sourceId)) return this.skip(sourceId, `An earlier record has the same ${settings.sourceIdPath}.`);
    const known = this.unseen.get(sourceId);
    this.seen.add(sourceId);
    this.unseen.delete(sourceId);
    const same = known && !known.deleted && known.sync === signaturesOf(record);
    this.counts[same ? "unchanged" : known ? "changed" : "added"]++;
    return same ? undefined : identified(record, known?.id, known?.syncver);
  }

  /** Saves the backend's copy of a record from deletion, and returns its source id. */
  private leaveAlone(raw: unknown): string | undefined {
    const sourceId = this.task.records.salvageId(raw);
    if (sourceId === undefined) this.sawRecordWithoutId = true;
    else if (this.unseen.has(sourceId)) this.leftAlone.add(sourceId);
    return sourceId;
  }

  private countExisting(sourceId: string | undefined): undefined {
    if (sourceId !== undefined && this.unseen.get(sourceId)?.deleted === false) this.counts.unchanged++;
    else this.skip(sourceId, "The record is marked with exists, but matches no known approval. Give the whole record.");
  }

  private skip(sourceId: string | undefined, message: string): undefined {
    const skipped = { index: this.counts.fetched, sourceId, message };
    if (this.counts.skipped++ < MAX_LISTED_SKIPS) this.skippedRecords.push(skipped);
    this.task.skipped(skipped);
  }

  private async sendDeletions(knownPages: number): Promise<void> {
    const indexesByPage = Array.from({ length: knownPages }, (): number[] => []);
    for (const [sourceId, { page, index, deleted }] of this.unseen) {
      if (!deleted && !this.leftAlone.has(sourceId)) indexesByPage[page].push(index);
    }
    for (const [page, indexes] of indexesByPage.entries()) {
      if (indexes.length === 0) continue;
      for (const approval of await this.task.call("knownRecords", { page, indexes })) {
        if (this.sawRecordWithoutId && !(await this.isGone(approval))) continue;
        this.counts.deleted++;
        await this.bulks.add({ ...approval, deleted: true });
      }
    }
  }

  private async isGone(approval: Approval): Promise<boolean> {
    const { connector, options } = this.task;
    options.signal.throwIfAborted();
    try {
      return canLookUp(connector) && !onlyRecord(await connector.getApproval?.(approval, options));
    } catch {
      return false;
    }
  }
}
