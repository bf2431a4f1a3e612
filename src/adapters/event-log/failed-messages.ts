// FailedMessages remembers in the store which messages have had a SyncHive error code, because no other code may follow
// one. It keeps that code's record until the record is queued, so that a crash cannot bar a message in silence.
import { SocketGDError, type Store } from "../../index.js";
import type { QueuedRecord } from "../delivery/index.js";
import { decodeRow, encodeRow, keyOf } from "../shared/encoding.js";
import type { SyncHiveRecord } from "./synchive.js";

const MEMORY_MS = 7 * 24 * 3_600_000;
const LIMITS = { maxRows: 100_000 };

/** Returns one key for each way that the event names its record. The parts of a split event fail separately. */
function keysOf({ correlationId, mode, stream, shapeName, dataId }: SyncHiveRecord): string[] {
  const external = (dataId.externalIdentities ?? []).map((each) => [each.integrationKey, each.externalId]);
  const names = dataId.iri ? [dataId.iri, ...external] : external;
  return [...new Set(names.map((name) => keyOf(correlationId, mode, stream, shapeName, name)))];
}

/** This row holds an error code's record, from the write that remembers the code until the record is queued. */
const unqueuedKeyOf = (key: string): string => `${key}/unqueued`;

export interface ErrorCodeCheck {
  /** This is the record of the message's error code, if it may not be in the queue yet. */
  readonly unqueued?: QueuedRecord<SyncHiveRecord>;
  readonly refusal?: SocketGDError;
}

export class FailedMessages {
  constructor(
    private readonly store: Store,
    private readonly table: string,
  ) {}

  async admit(record: QueuedRecord<SyncHiveRecord>): Promise<ErrorCodeCheck> {
    const { eventCode } = record.body;
    const keys = keysOf(record.body);
    if (eventCode.endsWith("E")) {
      const value = encodeRow(record);
      const writes = keys.flatMap((key) => [
        { key, value: encodeRow(eventCode), expect: null, ttlMs: MEMORY_MS },
        { key: unqueuedKeyOf(key), value, ttlMs: MEMORY_MS },
      ]);
      if (await this.store.writeRows(this.table, writes, LIMITS)) return { unqueued: record };
    }
    const rows = await this.store.getRows(this.table, keys);
    const earlier = rows.map((row) => row && decodeRow<string>(row)).find((code) => code && code !== eventCode);
    if (!earlier) return {};
    const unqueued = (await this.store.getRows(this.table, keys.map(unqueuedKeyOf))).find(Boolean);
    const text = `${eventCode} was not logged: the message has failed for good with ${earlier}. Stop work on it.`;
    return { unqueued: unqueued && decodeRow(unqueued), refusal: new SocketGDError("ALREADY_FAILED", text) };
  }

  async queued(record: SyncHiveRecord): Promise<void> {
    const deletes = keysOf(record).map((key) => ({ key: unqueuedKeyOf(key), value: null }));
    await this.store.writeRows(this.table, deletes);
  }
}
