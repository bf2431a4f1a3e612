import { allocate, concat, fromBase64, fromBase64Into, copyOf, writeHead } from "./bytes.js";
import { openBody, REJECTED, REPLIED, SWEPT, type MessageBody, type Outcome } from "./codec.js";
import { COMPACT, decodeCompact, scratch } from "./compact.js";
import { Encoded, scan, scanBundle, type DecodedBundle } from "./decode.js";
import { expectOfPeer } from "./errors.js";
import type { DataHeader, Fragment, Run } from "./header.js";
import type { Revision } from "./lineage.js";
import { lastOf } from "./lists.js";
import { bundle, unpackScanned } from "./msgpack.js";
import type { Ranges } from "./ranges.js";

export const PROTOCOL_VERSION = 2;
/** No frame is larger, whatever the connection allows. */
export const MAX_FRAME_BYTES = 2 * 1024 * 1024;
export const MIN_FRAME_BYTES = 400;
/** Ids stay below 2^48, so that arithmetic on them is exact. */
export const MAX_ID = 2 ** 48;

export const HELLO = 0;
export const DATA = 1;
const NOTICE = 2;
/** On the wire it is a kind of notice, which a peer that does not know it ignores. */
export const PARTING = "parting";

/** A body this large travels beside its frame, which saves copying it in. socket.io takes ten binaries at most. */
export const MIN_PART_BYTES = 16_384;
export const MAX_PARTS = 8;

/** A frame alone, or followed by its last values as parts. */
export type FrameBytes = Uint8Array | Uint8Array[];
/** A compact frame is base64 text from the start. */
export type OutgoingFrame = FrameBytes | string;

/** Up to this decoded size a frame is decoded in one call, which is faster. A larger one's bodies stay encoded. */
const MAX_EAGER_COST = 1024 * 1024;
const MAX_HEADER_COST = 8 * 1024 * 1024;
/** A hello is kept for as long as its session. */
const MAX_HELLO_COST = 16_384;
const MAX_VALUES = 65_536;

const BIN_8 = 0xc4;
const BIN_32 = 0xc6;
const FRAGMENT_FIELD = 11;
const REVISION_FIELD = 12;
const SIGNALS_FIELD = 13;

/** What a side holds of its peer's stream. It rides on a hello that answers one. */
export interface Resume {
  /** Every id up to this was acked with no reply left to fetch. */
  readonly cursor: number;
  /** The highest id that the stream's sender has ever mentioned. */
  readonly highestSeen: number;
  /** The highest id of our own stream that this peer has acked. */
  readonly highestAcked: number;
  /** The stream is unknown here, and may have made way for others, so its messages may have been delivered. */
  readonly forgetful?: boolean;
  /** The latest revision of the stream that has spoken here. Undefined from a receiver that keeps none. */
  readonly revision?: Revision | null;
  /** Half-received bodies, flat: id, bytes held, ... */
  readonly messageParts: number[];
  readonly replyParts: number[];
}

/** Who a hub takes a client for: a token that stands for the user, and whether that user is a guest. */
export type Identity = [user: string, isGuest: boolean];

export interface Introduction {
  /** Only a client sends this. */
  readonly clientId?: string;
  /** Only a hub that has `identify` sends this. */
  readonly identity?: Identity;
}

export interface Hello extends Introduction {
  readonly version: number;
  /** New for each connection, and for each restart of the conversation on one. */
  readonly nonce: number;
  /** The nonce of the hello that this one answers, or 0. */
  readonly echo: number;
  /** The sender has its session, and needs no answer. */
  readonly final: boolean;
  readonly stream: string;
  /** New whenever the side starts with an empty memory. */
  readonly origin: string;
  readonly windowMessages: number;
  readonly windowBytes: number;
  readonly maxMessageBytes: number;
  readonly maxFrameBytes: number;
  /** The side obeys signals. */
  readonly signals?: boolean;
  /** The side reads compact frames. */
  readonly compact?: boolean;
  readonly resume?: Resume;
}

/** A data frame's values are the raw header, then replies, messages, and a fragment's bytes. */
export interface DataFrame extends DataHeader, DecodedBundle {
  readonly type: typeof DATA;
}

/** Messages from a side that leaves before it has a session. Each run holds one, and names its origin. */
export interface PartingFrame extends DecodedBundle {
  readonly type: typeof PARTING;
  readonly stream: string;
  readonly runs: Run[];
  /** The id of the connection that it was sent on, which both ends know. */
  readonly connectionId: unknown;
}

/** From a hub, outside any session: "wait" while it identifies the client, or why it ends the connection. */
export type NoticeKind = "wait" | "refused" | "superseded";

export type Frame =
  | DataFrame
  | PartingFrame
  | { readonly type: typeof HELLO; readonly hello: Hello }
  | { readonly type: typeof NOTICE; readonly kind: string; readonly text: string };

export function encodeHello(hello: Hello): Uint8Array {
  return bundle([HELLO, hello], []);
}

export function encodeNotice(kind: NoticeKind, text = ""): Uint8Array {
  return bundle([NOTICE, kind, text], []);
}

export function encodeParting(
  stream: string,
  runs: Run[],
  connectionId: string | undefined,
  bodies: Uint8Array[],
): Uint8Array {
  return bundle([NOTICE, PARTING, stream, runs, connectionId ?? null], bodies);
}

export function encodeData(header: DataHeader, bodies: readonly Uint8Array[], fragmentBytes?: Uint8Array): FrameBytes {
  const { tag, sequence, receipt, ping, freedMessages, freedBytes, done, acks, replyIds, runs, fragment } = header;
  // prettier-ignore
  const fields: unknown[] = [
    DATA, tag, sequence, receipt, ping, freedMessages, freedBytes, done, acks, replyIds, runs, fragment,
  ];
  if (header.revision) fields.push(header.revision);
  else if (header.signals) fields.push(undefined, header.signals);
  if (!fragmentBytes) {
    let inline = bodies.length;
    while (inline > 0 && bodies.length - inline < MAX_PARTS && bodies[inline - 1].length >= MIN_PART_BYTES) inline--;
    if (inline === bodies.length) return bundle(fields, bodies);
    return [bundle(fields, bodies.slice(0, inline)), ...bodies.slice(inline)];
  }
  if (fragmentBytes.length >= MIN_PART_BYTES) return [bundle(fields, bodies), fragmentBytes];
  const head = writeHead(allocate(5), BIN_32, fragmentBytes.length);
  return bundle(fields, [...bodies, head, fragmentBytes], bodies.length + 1);
}

/** Throws BAD_FRAME, and nothing else, for bytes that are not a frame. */
export function decodeFrame(frame: FrameBytes): Frame {
  const bytes = Array.isArray(frame) ? frame[0] : frame;
  expectOfPeer(bytes.length <= MAX_FRAME_BYTES, "it is larger than any frame may be");
  if (bytes === frame && bytes[0] === COMPACT) return readCompact(bytes, bytes.length);
  const decoded = readBundle(bytes);
  const fields = decoded.values[0];
  expectOfPeer(Array.isArray(fields), "its header is not an array");
  if (Array.isArray(frame)) addParts(frame, fields[FRAGMENT_FIELD] !== null, decoded);
  if (fields[0] === DATA) return readData(fields, decoded);
  expectOfPeer(fields[0] !== HELLO || decoded.costs[0] <= MAX_HELLO_COST, "its hello is too large");
  if (fields[0] === HELLO) return { type: HELLO, hello: readHello(fields[1] as Hello) };
  const [type, kind, text] = fields as unknown[];
  expectOfPeer(type === NOTICE && typeof kind === "string" && typeof text === "string", "its type is unknown");
  return kind === PARTING ? readPartingHeader(text, fields[3], fields[4], decoded) : { type: NOTICE, kind, text };
}

/** The same for a frame that came as base64. */
export function decodeText(text: string): Frame {
  const length = text[0] === "w" ? fromBase64Into(scratch, text) : undefined;
  if (length && scratch[0] === COMPACT) return readCompact(scratch, length);
  expectOfPeer(text.length <= MAX_FRAME_BYTES && !/[^\w+/=]/.test(text), "its text is not base64");
  return decodeFrame(fromBase64(text));
}

function readCompact(bytes: Uint8Array, end: number): DataFrame {
  const decoded = decodeCompact(bytes, end, DATA);
  return readData(decoded.values[0] as unknown[], decoded);
}

function readBundle(bytes: Uint8Array): DecodedBundle {
  const { offsets, levels, costs } = scanBundle(bytes, MAX_VALUES);
  let total = 0;
  for (const cost of costs) total += cost;
  if (total <= MAX_EAGER_COST) return { values: unpackScanned(bytes, false) as unknown[], offsets, levels, costs };
  expectOfPeer(costs[0] <= MAX_HEADER_COST, "its header is too large");
  const values = costs.map((_, index) => {
    const view = bytes.subarray(offsets[index], offsets[index + 1]);
    // Bare binary is a fragment's. A body is copied, or it would keep the whole frame in memory.
    return index === 0 || (view[0] >= BIN_8 && view[0] <= BIN_32)
      ? unpackScanned(view, false)
      : new Encoded(concat([view]));
  });
  return { values, offsets, levels, costs };
}

/** One body, as a bundle of its own. One over `maxCost` is not scanned to its end, and must not be decoded. */
export function aloneIn(body: Uint8Array, maxCost: number): DecodedBundle {
  const { levels, cost } = scan(body, maxCost);
  return { values: [new Encoded(body)], offsets: [0, body.length], levels: [levels], costs: [cost] };
}

function addParts(frame: Uint8Array[], endsInFragment: boolean, decoded: DecodedBundle): void {
  for (let index = 1; index < frame.length; index++) {
    const part = frame[index];
    const end = (lastOf(decoded.offsets) as number) + part.length;
    expectOfPeer(index <= MAX_PARTS && end <= MAX_FRAME_BYTES, "it is larger than any frame may be");
    const scanned = endsInFragment && index === frame.length - 1 ? undefined : scan(part);
    decoded.values.push(scanned ? new Encoded(part) : part);
    decoded.offsets.push(end);
    decoded.levels.push(scanned?.levels ?? 0);
    decoded.costs.push(scanned?.cost ?? part.length);
  }
}

export function isId(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 0 && (value as number) < MAX_ID;
}

function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}

function isToken(value: unknown): value is string {
  return typeof value === "string" && /^[\w-]{1,32}$/.test(value);
}

function isIdList(value: unknown): value is number[] {
  return Array.isArray(value) && (value.length === 0 || value.every(isId));
}

function isRanges(value: unknown): value is Ranges {
  if (!isIdList(value) || value.length % 2 !== 0) return false;
  for (let at = 0; at < value.length; at += 2) if (value[at] > value[at + 1]) return false;
  return true;
}

function isRun(run: unknown): run is Run {
  if (!Array.isArray(run)) return false;
  const [firstId, count, origin, firstSerial, redelivered] = run as unknown[];
  const numbered = isId(firstId) && isId(count) && isId(firstId + count) && isId(firstSerial);
  return numbered && (origin === null || isToken(origin)) && typeof redelivered === "boolean";
}

function isFragment(fragment: unknown): fragment is Fragment {
  return Array.isArray(fragment) && (isId(fragment[0]) || isRun(fragment[0])) && isId(fragment[1]) && isId(fragment[2]);
}

function isRevision(revision: unknown): revision is Revision {
  return isIdList(revision) && revision.length === 2;
}

function isIdentity(identity: unknown): identity is Identity {
  return Array.isArray(identity) && isToken(identity[0]) && typeof identity[1] === "boolean";
}

function isResume({ cursor, highestSeen, highestAcked, revision, messageParts, replyParts }: Resume): boolean {
  const marks = [cursor, highestSeen, highestAcked];
  if (revision != null && !isRevision(revision)) return false;
  return marks.every((id) => id === -1 || isId(id)) && isIdList(messageParts) && isIdList(replyParts);
}

function readHello(hello: Hello | undefined): Hello {
  expectOfPeer(hello?.version === PROTOCOL_VERSION, `its hello is not of protocol version ${PROTOCOL_VERSION}`);
  const { nonce, echo, stream, origin, clientId, identity, resume } = hello;
  expectOfPeer(isId(nonce) && nonce > 0 && isId(echo), "its hello has a bad nonce");
  expectOfPeer(isToken(stream) && isToken(origin) && isToken(clientId ?? "-"), "its hello has a bad id");
  expectOfPeer(identity === undefined || isIdentity(identity), "its hello has a bad identity");
  const limits = [hello.windowMessages, hello.windowBytes, hello.maxMessageBytes, hello.maxFrameBytes];
  const usable = limits.every((limit) => isCount(limit) && limit > 0) && hello.maxFrameBytes >= MIN_FRAME_BYTES;
  expectOfPeer(usable, "its hello has a bad limit");
  expectOfPeer(echo === 0 || (resume && isResume(resume)), "its hello has a bad position");
  // A hello is kept for long, so it keeps only the keys that are known.
  const { version, final, windowMessages, windowBytes, maxMessageBytes, maxFrameBytes, signals, compact } = hello;
  // prettier-ignore
  return {
    version, nonce, echo, final, windowMessages, windowBytes, maxMessageBytes, maxFrameBytes, signals, compact,
    stream: copyOf(stream), origin: copyOf(origin), clientId: clientId && copyOf(clientId), identity, resume,
  };
}

function readPartingHeader(stream: string, runs: unknown, connectionId: unknown, decoded: DecodedBundle): PartingFrame {
  const isSingle = (run: unknown): boolean => isRun(run) && run[1] === 1 && run[2] !== null;
  expectOfPeer(isToken(stream) && Array.isArray(runs) && runs.every(isSingle), "its message ids are bad");
  expectOfPeer(runs.length === decoded.values.length - 1, "its header does not match its bodies");
  return { type: PARTING, stream, runs: runs as Run[], connectionId, ...decoded };
}

function readData(fields: unknown[], { values, offsets, levels, costs }: DecodedBundle): DataFrame {
  const [, tag, sequence, receipt, ping, freedMessages, freedBytes, done, acks, replyIds, runs, fragment] = fields;
  expectOfPeer(isId(tag) && isId(sequence) && isId(receipt) && typeof ping === "boolean", "its sequence is bad");
  expectOfPeer(isCount(freedMessages) && isCount(freedBytes), "its credit is bad");
  expectOfPeer(isRanges(done) && isRanges(acks) && isIdList(replyIds), "its acks are bad");
  expectOfPeer(Array.isArray(runs) && runs.every(isRun), "its message ids are bad");
  expectOfPeer(
    fragment === null || (isFragment(fragment) && lastOf(values) instanceof Uint8Array),
    "its fragment is bad",
  );
  const revision = fields[REVISION_FIELD];
  expectOfPeer(revision === undefined || isRevision(revision), "its revision is bad");
  const signals = fields[SIGNALS_FIELD];
  expectOfPeer(signals === undefined || (isIdList(signals) && signals.length % 2 === 0), "its signals are bad");
  let bodies = replyIds.length + (fragment ? 1 : 0);
  for (const run of runs) bodies += run[1];
  expectOfPeer(bodies === values.length - 1, "its header does not match its bodies");
  // prettier-ignore
  return {
    type: DATA, tag, sequence, receipt, ping, freedMessages, freedBytes, done, acks, replyIds, runs, fragment,
    revision, signals, values, offsets, levels, costs,
  };
}

export function isHeaders(value: unknown): boolean {
  const prototype = typeof value === "object" && value !== null && (Object.getPrototypeOf(value) as object | null);
  // Each realm has an Object.prototype of its own.
  const plain = prototype === Object.prototype || (!!prototype && Object.hasOwn(prototype, "isPrototypeOf"));
  return plain && Object.values(value as object).every((text) => typeof text === "string");
}

export function readMessage(value: unknown): MessageBody {
  const body = openBody(value);
  expectOfPeer(typeof body[0] === "string", "a message has no event name");
  expectOfPeer(body.length < 3 || isHeaders(body[2]), "a message's headers are not text");
  return body as MessageBody;
}

export function readOutcome(value: unknown): Outcome {
  const outcome = openBody(value);
  const kind = outcome[0];
  const rejection = kind === REJECTED && typeof (outcome[1] as Error | null)?.message === "string";
  expectOfPeer(kind === REPLIED || kind === SWEPT || rejection, "a reply is of no known kind");
  return outcome as Outcome;
}
