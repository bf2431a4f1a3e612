import { createHash } from "node:crypto";
import { SocketGDError, type Store } from "../../index.js";
import { decodeRow, encodeRow, type StoredParcel } from "../delivery/index.js";
import type { SyncHiveRecord } from "./synchive.js";

const MEMORY_MS = 7 * 24 * 3_600_000;
const LIMITS = { maxRows: 100_000 };

/** One key for each way that the event names its record. The parts of a split event fail separately. */
function keysOf({ correlationId, mode, stream, shapeName, dataId }: SyncHiveRecord): string[] {
  const external = (dataId.externalIdentities ?? []).map((each) => [each.integrationKey, each.externalId]);
  const names = (dataId.iri ? [dataId.iri, ...external] : external).map((name) =>
    JSON.stringify([correlationId, mode, stream, shapeName, name]),
  );
  return [...new Set(names)].map((name) => createHash("sha256").update(name).digest("base64url"));
}

/** Holds the record of an error code from the write that remembers the code until the record is in the queue. */
const unqueuedKeyOf = (key: string): string => `${key}/unqueued`;

export interface Admission {
  /** The record of the message's error code, if it may not be in the queue yet. */
  readonly unqueued?: StoredParcel<SyncHiveRecord>;
  readonly refusal?: SocketGDError;
}

/** Remembers in the store which messages have had an error code, because no other code may follow it. */
export class FailedMessages {
  constructor(
    private readonly store: Store,
    private readonly table: string,
  ) {}

  async admit(parcel: StoredParcel<SyncHiveRecord>): Promise<Admission> {
    const { eventCode } = parcel.body;
    const keys = keysOf(parcel.body);
    if (eventCode.endsWith("E")) {
      const value = encodeRow(parcel);
      const writes = keys.flatMap((key) => [
        { key, value: encodeRow(eventCode), expect: null, ttlMs: MEMORY_MS },
        { key: unqueuedKeyOf(key), value, ttlMs: MEMORY_MS },
      ]);
      if (await this.store.writeRows(this.table, writes, LIMITS)) return { unqueued: parcel };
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
