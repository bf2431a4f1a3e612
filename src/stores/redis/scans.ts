import type { Mail } from "../../transport/persistence/store.js";
import type { Connection } from "./connection.js";
import { addressOf } from "./topology.js";

// Reads that take several round trips, so that Redis serves others in between.

/** About 4 MB of full records. */
const FIELDS_PER_PAGE = 128;
const KEYS_PER_PAGE = 500;

export const RECORD_FIELD = "r:";
const MAIL_FIELD = "m:";
const LINK_FIELD = "l:";

type ScanReply = [cursor: Buffer, items: Buffer[]];
type Fields = Map<string, Buffer>;

export function addFields(fields: Fields, flat: readonly Buffer[]): Fields {
  for (let index = 0; index < flat.length; index += 2) fields.set(flat[index].toString(), flat[index + 1]);
  return fields;
}

export async function scanFields(connection: Connection, key: string, pattern: string): Promise<Fields> {
  const fields: Fields = new Map();
  let cursor = "0";
  do {
    const args = [key, cursor, "MATCH", pattern, "COUNT", FIELDS_PER_PAGE];
    const [next, flat] = (await connection.read("hscan", args, { key })) as ScanReply;
    addFields(fields, flat);
    cursor = next.toString();
  } while (cursor !== "0");
  return fields;
}

export function recordsIn(fields: Fields): Map<string, Uint8Array> {
  const records = new Map<string, Uint8Array>();
  for (const [field, value] of fields) {
    if (field.startsWith(RECORD_FIELD)) records.set(field.slice(RECORD_FIELD.length), value);
  }
  return records;
}

/** Oldest first. A link starts with the mail's position and its number of messages. */
export function mailIn(fields: Fields): Mail[] {
  const found: [position: number, mail: Mail][] = [];
  for (const [field, bytes] of fields) {
    if (!field.startsWith(MAIL_FIELD)) continue;
    const id = field.slice(MAIL_FIELD.length);
    const link = fields.get(LINK_FIELD + id);
    if (link) found.push([link.readDoubleBE(0), { id, messages: link.readDoubleBE(8), bytes }]);
  }
  return found.sort(([a], [b]) => a - b).map(([, mail]) => mail);
}

/**
 * One page of keys from one master. The cursor is Redis's own, then the addresses of the masters as they were. If
 * those have changed it means nothing any more, and the scan starts over.
 */
export async function scanKeys(
  connection: Connection,
  pattern: string,
  cursor = "",
): Promise<{ keys: string[]; cursor?: string }> {
  const masters = (await connection.masters()).sort((a, b) => (addressOf(a) < addressOf(b) ? -1 : 1));
  const layout = masters.map(addressOf).join();
  const [, heldIndex, heldPosition, heldLayout] = /^(\d+) (\d+) (.*)$/.exec(cursor) ?? [];
  const [index, position] = heldLayout === layout ? [Number(heldIndex), heldPosition] : [0, "0"];

  const args = [position, "MATCH", pattern, "COUNT", KEYS_PER_PAGE];
  const [next, found] = (await connection.read("scan", args, { node: masters[index] })) as ScanReply;
  const keys = found.map(String);
  const nextIndex = next.toString() === "0" ? index + 1 : index;
  return nextIndex < masters.length ? { keys, cursor: `${nextIndex} ${next.toString()} ${layout}` } : { keys };
}
