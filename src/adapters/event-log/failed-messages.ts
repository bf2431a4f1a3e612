import { createHash } from "node:crypto";
import { SocketGDError, type Store } from "../../index.js";
import { decodeRow, encodeRow } from "../delivery/index.js";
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

/** Remembers in the store which messages have had an error code, because no other code may follow it. */
export class FailedMessages {
  constructor(
    private readonly store: Store,
    private readonly table: string,
  ) {}

  async admit(record: SyncHiveRecord): Promise<void> {
    const { eventCode } = record;
    const keys = keysOf(record);
    if (eventCode.endsWith("E")) {
      const writes = keys.map((key) => ({ key, value: encodeRow(eventCode), expect: null, ttlMs: MEMORY_MS }));
      if (await this.store.writeRows(this.table, writes, LIMITS)) return;
    }
    const rows = await this.store.getRows(this.table, keys);
    const earlier = rows.map((row) => row && decodeRow<string>(row)).find((code) => code && code !== eventCode);
    if (!earlier) return;
    const text = `${eventCode} was not logged: the message has failed for good with ${earlier}. Stop work on it.`;
    throw new SocketGDError("ALREADY_FAILED", text);
  }
}
