import type { Identity } from "../../protocol/frames.js";
import { StoredReply, type InboundStream } from "../../protocol/incoming.js";
import type { Revision } from "../../protocol/lineage.js";
import { decode, unbundle } from "../../protocol/decode.js";
import { bundle } from "../../protocol/msgpack.js";
import type { Ranges } from "../../protocol/ranges.js";
import { readLength } from "../../protocol/scan.js";
import { ARRAY_HEAD_BYTES } from "../../protocol/tokens.js";
import { Pending } from "../sending/pending.js";
import { randomId } from "../random.js";
import { streamFor } from "../v1/stream.js";
import type { Mail } from "./store.js";

// The bytes that socketgd keeps in a store. Every release skips records and trailing elements that it does not know,
// and may drop them. Any other change needs a new format and a migration.

export const IDENTITY = "identity";
/** Present while the mailbox may hold mail that was taken before a rollback. */
export const ROLLED_BACK = "rolled-back";
export const OUTBOX = "outbox";
export const LINEAGE = "lineage";
/** Present while received messages are under suspicion of killing the process. */
export const TRIES = "tries";
/** Followed by a number: some own messages. */
export const MESSAGES = "messages:";
/** Followed by a number: some replies to one stream. */
export const REPLIES = "replies:";
/** Followed by a stream id. */
export const CURSOR = "cursor:";
/** Followed by a stream id, a colon and a page number: settled ids above the cursor. */
export const SETTLED = "settled:";

export type IdentityRecord = [
  stream: string,
  clientId: string,
  peerStream: string | null,
  inboundStreams: string[],
  identity?: Identity,
];
export type OutboxRecord = [nextId: number, exposedEnd: number, offeredEnd: number];
export type CursorRecord = [cursor: number, highestSeen: number, notes?: unknown, revision?: Revision];
export type TriesRecord = [stream: string, tries: [id: number, count: number][]];
type RepliesHeader = [stream: string, ids: number[]];

/** Messages whose ids and serials count up, and that share the rest. In mail, ids mean nothing. */
type Run = [
  count: number,
  firstId: number,
  origin: string,
  firstSerial: number,
  flags: number,
  expiresAt: number,
  acceptedAt: number,
];
/** In mail, the runs may be followed by the keys of earlier messages that were given up, and by whose they are. */
type MessagesHeader = [runs: Run[], aborted?: string[], user?: string];

const REDELIVERED = 1;
const ROUTED = 2;
const TEXT = 4;

type Storable = Pick<
  Pending,
  "id" | "origin" | "serial" | "redelivered" | "routed" | "text" | "expiresAt" | "acceptedAt" | "body"
>;

export function encodeMessages(messages: readonly Storable[], aborted?: string[], user?: string): Uint8Array {
  const runs: Run[] = [];
  let run: Run | undefined;
  for (const { id, origin, serial, redelivered, routed, text, expiresAt, acceptedAt } of messages) {
    const flags = (redelivered ? REDELIVERED : 0) | (routed ? ROUTED : 0) | (text === undefined ? 0 : TEXT);
    const follows = run && (id < 0 || id === run[1] + run[0]) && origin === run[2] && serial === run[3] + run[0];
    if (run && follows && flags === run[4] && expiresAt === run[5] && acceptedAt === run[6]) run[0]++;
    else runs.push((run = [1, id, origin, serial, flags, expiresAt, acceptedAt]));
  }
  const header: MessagesHeader = user ? [runs, aborted ?? [], user] : aborted ? [runs, aborted] : [runs];
  const bodies = messages.map((message) => message.body);
  return bundle(header, bodies);
}

export interface DecodedMessages {
  readonly messages: Pending[];
  readonly aborted: string[];
  /** The only user that may send them. */
  readonly user: string | undefined;
}

export function decodeMessages(bytes: Uint8Array): DecodedMessages {
  const { header, bodies } = unbundle<MessagesHeader>(bytes);
  const messages: Pending[] = [];
  for (const [count, firstId, origin, firstSerial, flags, expiresAt, acceptedAt] of header[0]) {
    for (let nth = 0; nth < count; nth++) {
      const message = new Pending(origin, firstSerial + nth, bodies[messages.length]);
      message.id = firstId + nth;
      message.exposed = message.redelivered = (flags & REDELIVERED) !== 0;
      message.routed = (flags & ROUTED) !== 0;
      if (flags & TEXT) message.text = null;
      message.expiresAt = expiresAt;
      message.acceptedAt = acceptedAt;
      messages.push(message);
    }
  }
  return { messages, aborted: header[1] ?? [], user: header[2] };
}

export function encodeReplies(replies: readonly StoredReply[]): Uint8Array {
  const header: RepliesHeader = [replies[0].stream.id, replies.map((reply) => reply.id)];
  const bodies = replies.map((reply) => reply.body);
  return bundle(header, bodies);
}

export interface StoredState {
  readonly identity: IdentityRecord | undefined;
  readonly outbox: OutboxRecord;
  readonly lineage: Revision[];
  readonly tries: TriesRecord | undefined;
  /** By record key. */
  readonly messages: Map<string, Pending[]>;
  readonly replies: Map<string, StoredReply[]>;
  /** Least recently used first. */
  readonly streams: Map<string, InboundStream>;
  readonly settledPages: [stream: InboundStream, page: number][];
}

export function readRecords(records: ReadonlyMap<string, Uint8Array>): StoredState {
  const read = <Value>(key: string): Value | undefined => {
    const bytes = records.get(key);
    return bytes && (decode(bytes).value as Value);
  };
  const state: StoredState = {
    identity: read(IDENTITY),
    outbox: read(OUTBOX) ?? [0, 0, 0],
    lineage: read(LINEAGE) ?? [],
    tries: read(TRIES),
    messages: new Map(),
    replies: new Map(),
    streams: new Map(),
    settledPages: [],
  };
  for (const id of state.identity?.[3] ?? []) {
    const stream = streamFor(id);
    const record = read<CursorRecord>(CURSOR + id) ?? [-1, -1];
    [stream.storedCursor, stream.highestSeen, stream.notes, stream.revision] = record;
    if (stream.storedCursor >= 0) stream.settled.add(0, stream.storedCursor);
    state.streams.set(id, stream);
  }
  for (const [key, bytes] of records) {
    if (key.startsWith(MESSAGES)) {
      const { messages } = decodeMessages(bytes);
      for (const message of messages) if (message.id < state.outbox[1]) message.exposed = message.redelivered = true;
      state.messages.set(key, messages);
    } else if (key.startsWith(REPLIES)) {
      const { header, bodies } = unbundle<RepliesHeader>(bytes);
      const stream = state.streams.get(header[0]) as InboundStream;
      const replies = header[1].map((id, index) => new StoredReply(stream, id, bodies[index]));
      for (const reply of replies) stream.keepReply(reply);
      state.replies.set(key, replies);
    } else if (key.startsWith(SETTLED)) {
      const [, id, page] = key.split(":");
      const stream = state.streams.get(id) as InboundStream;
      stream.settled.addAll(read<Ranges>(key) ?? []);
      state.settledPages.push([stream, Number(page)]);
    }
  }
  return state;
}

/** How many messages and replies the records hold, and their bytes, without decoding any. */
export function sizeOfRecords(records: ReadonlyMap<string, Uint8Array>): { messages: number; bytes: number } {
  const size = { messages: 0, bytes: 0 };
  for (const [key, bytes] of records) {
    // A damaged record is reported when it is decoded, and must not pass for a heavy one before that.
    if (bytes.length < ARRAY_HEAD_BYTES || !(key.startsWith(MESSAGES) || key.startsWith(REPLIES))) continue;
    size.messages += Math.min(readLength(bytes, 1, 4) - 1, bytes.length);
    size.bytes += bytes.length;
  }
  return size;
}

/** The stored messages, a record at a time, in id order. */
export function inIdOrder({ messages }: StoredState): Pending[][] {
  return [...messages.values()].sort((a, b) => a[0].id - b[0].id);
}

/** Who a hub took the client for, from its `IDENTITY` record. */
export function identityIn(record: Uint8Array | undefined): Identity | undefined {
  return record && (decode(record).value as IdentityRecord)[4];
}

/** The user that the client's stored messages belong to. A guest's belong to nobody. */
export function userIn(record: Uint8Array | undefined): string | undefined {
  return userOf(identityIn(record));
}

export function userOf(identity: Identity | undefined): string | undefined {
  const [user, isGuest] = identity ?? [];
  return isGuest ? undefined : user;
}

/** For a store that hands an abandoned name's messages to another name. They keep their keys. */
export function outboxAsMail(records: ReadonlyMap<string, Uint8Array>): Mail[] {
  return inIdOrder(readRecords(records)).map((messages) => ({
    id: randomId(),
    messages: messages.length,
    bytes: encodeMessages(messages, undefined, userIn(records.get(IDENTITY))),
  }));
}
