import { decodeBody, type MessageBody } from "../../protocol/codec.js";
import { BodyTable } from "../../server/mail/body-table.js";
import { referredBy, resolved } from "../../server/mail/reference.js";
import { DEAD_LETTERS } from "../../transport/persistence/dead-letters.js";
import type { Pending } from "../../transport/sending/pending.js";
import { decodeMessages, MESSAGES } from "../../transport/persistence/records.js";
import type { Backlog, NameStatus, Store } from "../../transport/persistence/store.js";
import { contentLines, contentOf } from "./content.js";
import { ageMsOf, NotFound, type Report } from "./report.js";
import { age, count, size, spellings, table } from "./text.js";

interface DetailOptions {
  readonly limit: number;
  readonly payloads: boolean;
  readonly maxReadBytes: number;
}

type Summary = ReturnType<typeof summaryOf>;
type Place = "outbox" | "mailbox";
type Found = [place: Place, message: Pending, isLost?: boolean];

function backlogOf({ messages, bytes, oldestAt }: Backlog) {
  return { messages, bytes, oldestAgeMs: messages > 0 ? ageMsOf(oldestAt) : null };
}

function older(a: number | null, b: number | null): number | null {
  return a === null || b === null ? (a ?? b) : Math.max(a, b);
}

function summaryOf(status: NameStatus) {
  const [outbox, mailbox] = [backlogOf(status.outbox), backlogOf(status.mailbox)];
  return {
    name: status.name,
    owner: status.owner ?? null,
    idleMs: ageMsOf(status.activeAt),
    messages: outbox.messages + mailbox.messages,
    bytes: outbox.bytes + mailbox.bytes,
    oldestAgeMs: older(outbox.oldestAgeMs, mailbox.oldestAgeMs),
    outbox,
    mailbox,
  };
}

function largestFirst(a: Summary, b: Summary): number {
  return b.messages - a.messages || (a.name < b.name ? -1 : 1);
}

/** `where` names the store, for the reader who expected it to hold something. */
export async function listPeers(store: Store, limit: number, where: string): Promise<Report> {
  const totals = { peers: 0, messages: 0, bytes: 0, oldestAgeMs: null as number | null, deadLetters: 0 };
  const seen = new Set<string>();
  let peers: Summary[] = [];
  let cursor: string | undefined;
  do {
    const page = await store.list(cursor);
    for (const peer of page.names.map(summaryOf)) {
      if (seen.has(peer.name)) continue;
      totals.peers = seen.add(peer.name).size;
      totals.messages += peer.messages;
      totals.bytes += peer.bytes;
      totals.oldestAgeMs = older(totals.oldestAgeMs, peer.oldestAgeMs);
      peers.push(peer);
    }
    cursor = page.cursor;
    if (cursor === undefined || peers.length > limit * 2) peers = peers.sort(largestFirst).slice(0, limit);
  } while (cursor !== undefined);
  totals.deadLetters = await store.countRows(DEAD_LETTERS);

  const rows = peers.map(({ name, messages, bytes, oldestAgeMs, idleMs, owner }) => {
    return [name, messages, size(bytes), age(oldestAgeMs), age(idleMs), owner ?? "-"];
  });
  const lines =
    rows.length > 0 ? [...table([["PEER", "BACKLOG", "SIZE", "OLDEST", "IDLE", "OWNER"], ...rows]), ""] : [];
  const waiting = `${count(totals.messages, "message")} waiting (${size(totals.bytes)})`;
  lines.push(`${count(totals.peers, "peer")}, ${waiting} and ${count(totals.deadLetters, "dead letter")} in ${where}.`);
  if (peers.length < totals.peers) lines.push(`Showing ${peers.length}. Raise --limit for more.`);
  return { json: { totals, peers }, lines };
}

async function findPeer(store: Store, argument: string): Promise<Summary> {
  for (const name of spellings(argument)) {
    const status = await store.describe(name);
    if (status) return summaryOf(status);
  }
  throw new NotFound("The store has no peer of that name. Leave the action out to list them.");
}

/** Returns messages in the order of delivery. Other records stay unread, because one holds the client's secret id. */
async function firstMessages(store: Store, name: string, limit: number): Promise<Found[]> {
  const { records, mail } = await store.peek(name);
  const outbox = [...records].flatMap(([key, bytes]) =>
    key.startsWith(MESSAGES) ? decodeMessages(bytes).messages : [],
  );
  outbox.sort((a, b) => a.id - b.id);
  const found = outbox.slice(0, limit).map((message): Found => ["outbox", message]);
  for (const piece of mail) {
    if (found.length >= limit) break;
    const bodyId = referredBy(piece);
    const { bytes, isLost } = bodyId ? resolved(piece, await new BodyTable(store).read(bodyId)) : piece;
    for (const message of decodeMessages(bytes).messages.slice(0, limit - found.length))
      found.push(["mailbox", message, isLost]);
  }
  return found;
}

function describeMessage([place, { key, body, acceptedAt, expiresAt }, isLost]: Found, payloads: boolean) {
  const [event, data, headers] = decodeBody<MessageBody>(body);
  const expiresInMs = expiresAt ? expiresAt - Date.now() : null;
  const content = contentOf(data, headers, payloads);
  return {
    place,
    key,
    event,
    bytes: body.length,
    ageMs: ageMsOf(acceptedAt),
    expiresInMs,
    ...(isLost && { isLost }),
    ...content,
  };
}

function messageLines(messages: ReturnType<typeof describeMessage>[], payloads: boolean): string[] {
  const rows = messages.map(({ place, key, event, bytes, ageMs, expiresInMs, isLost }) => {
    const expiry = expiresInMs !== null && expiresInMs <= 0 ? "expired" : age(expiresInMs);
    return [place, key, isLost ? "lost" : size(bytes), age(ageMs), expiry, event];
  });
  const [head, ...body] = table([["IN", "KEY", "SIZE", "AGE", "EXPIRES", "EVENT"], ...rows]);
  return [head, ...body.flatMap((line, index) => [line, ...(payloads ? contentLines(messages[index]) : [])])];
}

export async function showPeer(store: Store, name: string, options: DetailOptions): Promise<Report> {
  const { limit, payloads, maxReadBytes } = options;
  const peer = await findPeer(store, name);
  const backlog = ({ messages, bytes, oldestAgeMs }: Summary[Place]): string =>
    messages > 0 ? `${count(messages, "message")}, ${size(bytes)}, oldest ${age(oldestAgeMs)}` : "empty";
  const lines = table([
    ["Peer", peer.name],
    ["Owner", peer.owner ?? "none"],
    ["Idle", age(peer.idleMs)],
    ["Outbox", backlog(peer.outbox)],
    ["Mailbox", backlog(peer.mailbox)],
  ]);
  if (peer.messages === 0) return { json: { ...peer, waiting: [] }, lines };
  // A store can only give a name's messages all at once.
  if (peer.bytes > maxReadBytes) {
    lines.push("", `The messages were not read. To list them, add --max-read-bytes ${peer.bytes} or more.`);
    return { json: { ...peer, waiting: null }, lines };
  }
  const waiting = (await firstMessages(store, peer.name, limit)).map((found) => describeMessage(found, payloads));
  lines.push("", ...messageLines(waiting, payloads));
  if (peer.messages > limit) lines.push("", `Showing ${waiting.length}. Raise --limit for more.`);
  return { json: { ...peer, waiting }, lines };
}
