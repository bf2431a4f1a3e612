import type { Batch, Endpoint } from "../../protocol/endpoint.js";
import type { Identity } from "../../protocol/frames.js";
import type { InboxLog } from "../../protocol/inbox.js";
import type { InboundStream, StoredReply } from "../../protocol/incoming.js";
import { lastOf } from "../../protocol/lists.js";
import { pack } from "../../protocol/msgpack.js";
import { OPEN } from "../../protocol/outbox.js";
import { Chunks } from "./chunks.js";
import type { Pending } from "../sending/pending.js";
import {
  CURSOR,
  encodeMessages,
  encodeReplies,
  IDENTITY,
  LINEAGE,
  MESSAGES,
  OUTBOX,
  REPLIES,
  SETTLED,
  type CursorRecord,
  type IdentityRecord,
  type OutboxRecord,
  type StoredState,
} from "./records.js";

type Records = Map<string, Uint8Array | null>;

type JournalledEndpoint = Pick<Endpoint<Pending>, "outbox" | "inbox" | "peerStream" | "identity" | "lineage">;
type JournalledBatch = Pick<Batch<Pending>, "added" | "closed" | "nextId" | "exposedEnd" | "offeredEnd" | "revision">;

/** Settled ids are stored in pages, so that a commit costs the same however many gaps there are. */
const PAGE_IDS = 1024;

/** Turns an endpoint's changes into the records that differ from what the store has. */
export class Journal implements InboxLog {
  private readonly messages = new Chunks<Pending>(MESSAGES, encodeMessages);
  private readonly replies = new Chunks<StoredReply>(REPLIES, encodeReplies);
  private lastReplyStream: InboundStream | undefined;
  private identityChanged = true;
  private hubIdentity: Identity | undefined;
  private rewritesLineage = false;
  private outbox: OutboxRecord = [0, 0, 0];
  private changedStreams: InboundStream[] = [];
  /** Per stream, the pages that are in the store or have to be, and whether each needs writing. */
  private pages: Map<InboundStream, Map<number, boolean>> | undefined;
  private obsoleteKeys: string[] = [];

  constructor(
    private readonly endpoint: JournalledEndpoint,
    private readonly client: { readonly clientId: string },
  ) {}

  get hasChanges(): boolean {
    const { identityChanged, changedStreams, replies, outbox, endpoint } = this;
    if (this.hubIdentity !== endpoint.identity) return true;
    return identityChanged || changedStreams.length > 0 || replies.hasChanges || outbox[0] !== endpoint.outbox.nextId;
  }

  restore(state: StoredState): void {
    this.identityChanged = !state.identity;
    this.hubIdentity = state.identity?.[4];
    this.outbox = state.outbox;
    this.messages.restore(state.messages);
    this.replies.restore(state.replies);
    for (const [stream, page] of state.settledPages) this.#pagesOf(stream).set(page, false);
  }

  settled(stream: InboundStream, firstId: number): void {
    if (!this.changedStreams.includes(stream)) this.changedStreams.push(stream);
    if (firstId > stream.settled.cursor) this.#pagesOf(stream).set(Math.floor(firstId / PAGE_IDS), true);
  }

  replyKept(reply: StoredReply): void {
    if (reply.stream !== this.lastReplyStream) this.replies.split();
    this.lastReplyStream = reply.stream;
    this.replies.add(reply);
  }

  replyDropped(reply: StoredReply): void {
    this.replies.remove(reply);
    // The revision that let the reply go is stored with that, or another would take the bare id for a plain ack.
    if (reply.stream.revision) this.settled(reply.stream, -1);
  }

  streamsChanged(dropped?: InboundStream): void {
    this.identityChanged = true;
    if (!dropped) return;
    this.obsoleteKeys.push(CURSOR + dropped.id);
    for (const page of this.pages?.get(dropped)?.keys() ?? []) this.obsoleteKeys.push(pageKey(dropped, page));
    this.pages?.delete(dropped);
    this.settled(dropped, -1);
  }

  /** These messages are about to be added again, under new ids. */
  renumbered(messages: readonly Pending[]): void {
    for (const message of messages) this.messages.remove(message);
  }

  /** Makes the next `write` hold everything, for a store that has lost it. */
  rewriteAll(): void {
    const { outbox, inbox } = this.endpoint;
    this.identityChanged = this.rewritesLineage = true;
    this.outbox = [-1, -1, -1];
    for (const message of outbox.messages.values()) this.messages.touch(message);
    for (const stream of inbox.streams.values()) {
      this.settled(stream, -1);
      this.pages?.get(stream)?.forEach((_, page, pages) => pages.set(page, true));
      for (const reply of stream.replies.values()) this.replies.touch(reply);
    }
  }

  /** All the records of an endpoint that has had no journal. Call it on a new one. */
  writeAll(): Records {
    const { outbox, inbox } = this.endpoint;
    const messages = outbox.messages.values().filter(({ isStored }) => isStored);
    const replies = [...inbox.streams.values()].flatMap((stream) => stream.replies.values());
    for (const message of messages) this.messages.add(message);
    for (const reply of replies) this.replyKept(reply);
    for (const stream of inbox.streams.values())
      stream.settled.ranges.forEach((id, at) => at % 2 === 0 && this.settled(stream, id));
    this.rewriteAll();
    const records: Records = new Map();
    const { nextId, exposedEnd, offeredEnd } = outbox;
    this.write({ added: [], closed: [], nextId, exposedEnd, offeredEnd, revision: undefined }, records);
    // A chunk would keep its neighbours in memory after they have been settled.
    for (const item of [...messages, ...replies]) item.chunk = undefined;
    return records;
  }

  write(batch: JournalledBatch, records: Records): void {
    const { outbox, inbox, peerStream, lineage } = this.endpoint;
    for (const message of batch.added) if (message.state === OPEN) this.messages.add(message);
    for (const message of batch.closed) this.messages.remove(message);
    this.messages.write(records);
    this.replies.write(records);

    const { nextId, exposedEnd, offeredEnd } = batch;
    if (nextId !== this.outbox[0] || exposedEnd !== this.outbox[1] || offeredEnd !== this.outbox[2]) {
      records.set(OUTBOX, pack((this.outbox = [nextId, exposedEnd, offeredEnd])));
    }
    if (lineage && (batch.revision || this.rewritesLineage)) records.set(LINEAGE, pack(lineage.history));
    this.rewritesLineage = false;
    if (this.identityChanged || this.hubIdentity !== this.endpoint.identity) {
      this.hubIdentity = this.endpoint.identity;
      const identity: IdentityRecord = [
        outbox.stream,
        this.client.clientId,
        peerStream ?? null,
        [...inbox.streams.keys()],
      ];
      if (this.hubIdentity) identity.push(this.hubIdentity);
      records.set(IDENTITY, pack(identity));
      this.identityChanged = false;
    }
    for (const key of this.obsoleteKeys) records.set(key, null);
    for (const stream of this.changedStreams)
      if (inbox.streams.get(stream.id) === stream) this.#writeStream(stream, records);
    this.obsoleteKeys.length = this.changedStreams.length = 0;
  }

  #writeStream(stream: InboundStream, records: Records): void {
    const { cursor, ranges } = stream.settled;
    const { highestSeen, notes, revision } = stream;
    const record: CursorRecord = [cursor, highestSeen];
    if (notes || revision) record.push(notes);
    if (revision) record.push(revision);
    records.set(CURSOR + stream.id, pack(record));
    const pages = this.pages?.get(stream);
    if (!pages) return;
    for (const [page, changed] of pages) {
      const lastId = (page + 1) * PAGE_IDS - 1;
      if (lastId <= cursor || lastOf(ranges) === cursor) {
        records.set(pageKey(stream, page), null);
        pages.delete(page);
      } else if (changed) {
        // Whole ranges, so one that starts here and runs on needs no other page.
        records.set(pageKey(stream, page), pack(stream.settled.overlapping(page * PAGE_IDS, lastId)));
        pages.set(page, false);
      }
    }
  }

  #pagesOf(stream: InboundStream): Map<number, boolean> {
    this.pages ??= new Map();
    let pages = this.pages.get(stream);
    if (!pages) this.pages.set(stream, (pages = new Map<number, boolean>()));
    return pages;
  }
}

function pageKey(stream: InboundStream, page: number): string {
  return `${SETTLED}${stream.id}:${page}`;
}
