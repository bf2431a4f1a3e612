// A hub's default store. It charges all that it holds to the budget's `mail` pool, apart from the records of loaded
// peers, which it does not keep: it asks a peer for them when that leaves memory. As the pool fills, mailboxes
// count as full, the longest absent peers expire, and at last tables take no more.
import { MemoryStore } from "../stores/memory.js";
import { peekMail } from "../stores/ordered/mailbox.js";
import { replaceRecords } from "../stores/ordered/names.js";
import type { Work } from "../stores/ordered/store.js";
import type { Transaction } from "../stores/ordered/transaction.js";
import { DEAD_LETTERS, SocketGDError } from "../transport/hosting.js";
import type {
  Append,
  Claim,
  ClaimRequest,
  LiveState,
  NameStatus,
  RowWrite,
  Store,
  TableLimits,
} from "../transport/hosting.js";
import { SHARED_BODIES } from "./mail/body-table.js";
import type { Letter } from "./mail/letter.js";
import { bodyIdOfMail, sizeOfBody } from "./mail/reference.js";
import { admitsMail } from "./memory/mail-rules.js";
import type { MemoryPool } from "./memory/pool.js";
import { MAIL_BYTES, metered, ROW_BYTES, type MeterHost } from "./memory/store-meter.js";
import { REPAIRS } from "./rooms/membership.js";

type Peeked = Awaited<ReturnType<Store["peek"]>>;

interface OwnStoreLimits {
  readonly maxAbsentPeers: number;
  readonly maxAbsentBytes: number;
  readonly maxDeadLetterBytes: number;
}

/** What is stored for a name. */
interface Weight {
  mailBytes: number;
  mailCost: number;
  /** These two are 0 while the peer is loaded. */
  recordBytes: number;
  recordCost: number;
  /** While this is set, the store has no records of the name, and its backlog is out of date. */
  live?: LiveState;
}

const RECORD_BYTES = 320;
/** The ordered store's own table. It guards against repeated and late calls, and this store answers each at once. */
const MEMOS = "";
const MAX_MEMOS = 512;
/** Shares of the pool. The rest of it stays free for mail to the peers that are connected. */
const STORE_SHARE = 3 / 4;
const MAX_STORE_SHARE = 15 / 16;
/** Absent peers still get mail while expiry is this far behind. */
const EXPIRY_LAG_SHARE = 1 / 16;
const TABLES_SHARE = 5 / 8;
const MIN_ABSENT_SHARE = 1 / 16;
const REPAIRS_SHARE = 1 / 32;

/** The usual defaults where the pool has room for both, and otherwise shares of it. */
export function ownStoreDefaults({ size }: MemoryPool, maxAbsentBytes: number, maxDeadLetterBytes: number) {
  if (size >= maxAbsentBytes + maxDeadLetterBytes) return { maxAbsentBytes, maxDeadLetterBytes };
  return { maxAbsentBytes: Math.ceil(size / 2), maxDeadLetterBytes: Math.ceil(size / 8) };
}

/** These tables have bounds of their own, or a message could not end without them. */
function isNeverRefused(table: string): boolean {
  return [DEAD_LETTERS, SHARED_BODIES, REPAIRS, MEMOS, "turns"].includes(table) || table.startsWith("replies:");
}

export class OwnStore extends MemoryStore {
  /** Longest absent first. */
  readonly absent = new Map<string, Weight>();
  onOverLimit: (() => void) | undefined;
  private readonly owned = new Map<string, Weight>();
  /** By shared body, how much mail of absent peers refers to it. It counts once towards `absentBytes`. */
  private readonly absentReferences = new Map<string, number>();
  private absentBytes = 0;
  /** What the pool is charged: in all, and for the tables that can be refused. */
  private cost = 0;
  private tablesCost = 0;
  private readonly maxCost: number;
  private meteredTx: Transaction | undefined;

  private readonly meter: MeterHost = {
    nameChanged: (cost) => this.charge(cost),
    tableChanged: (table, cost) => {
      if (!isNeverRefused(table)) this.tablesCost += cost;
      this.charge(cost);
    },
    mailChanged: (name, mailId, bytes, cost) => {
      const weight = this.owned.get(name) ?? this.absentWeight(name);
      weight.mailBytes += bytes;
      weight.mailCost += cost;
      this.charge(cost);
      if (this.owned.has(name)) return;
      this.absentBytes += bytes;
      this.countReference(mailId, Math.sign(cost));
    },
  };

  constructor(
    private readonly limits: OwnStoreLimits,
    private readonly pool: MemoryPool,
  ) {
    super();
    const allowed = Math.min(limits.maxAbsentBytes + limits.maxDeadLetterBytes, pool.size * MAX_STORE_SHARE);
    this.maxCost = Math.max(pool.size * STORE_SHARE, allowed);
  }

  get isOverLimit(): boolean {
    return this.absent.size > this.limits.maxAbsentPeers || this.holdsTooMuchForAbsent(this.maxCost);
  }

  attach(name: string, live: LiveState): void {
    (this.owned.get(name) as Weight).live = live;
    this.run((tx, slot) => replaceRecords(tx, slot), true, name);
  }

  /** Gives a message to its peer at once, if that is what its mailbox would do. */
  handOver(name: string, letter: Letter): boolean {
    const weight = this.owned.get(name);
    return weight?.live !== undefined && weight.mailCost === 0 && weight.live.takesMail(letter.copy());
  }

  override describe(name: string) {
    const status = super.describe(name) as NameStatus | undefined;
    return status && this.withLiveBacklog(status);
  }

  override list(cursor?: string) {
    const page = super.list(cursor) as Awaited<ReturnType<Store["list"]>>;
    return { ...page, names: page.names.map((status) => this.withLiveBacklog(status)) };
  }

  override peek(name: string): Peeked {
    const stored = super.peek(name) as Peeked;
    return { ...stored, records: this.owned.get(name)?.live?.records() ?? stored.records };
  }

  override claim(name: string, request: ClaimRequest) {
    const live = this.detach(name);
    const claim = super.claim(name, request) as Claim | undefined;
    if (live && claim && claim.token !== live.token) live.superseded();
    else if (live) this.attach(name, live);
    if (!claim || this.owned.has(name)) return claim;
    const weight = this.absentWeight(name);
    this.absentBytes -= weight.recordBytes + weight.mailBytes;
    this.charge(-weight.recordCost);
    weight.recordBytes = weight.recordCost = 0;
    if (this.absentReferences.size > 0)
      for (const { id } of (super.peek(name) as Peeked).mail) this.countReference(id, -1);
    this.absent.delete(name);
    this.owned.set(name, weight);
    return claim;
  }

  override release(name: string, token: number, forget?: boolean) {
    if (this.owned.get(name)?.live?.token === token) this.detach(name);
    const done = super.release(name, token, forget);
    const status = this.describe(name);
    const weight = this.owned.get(name);
    if (weight && status?.owner === undefined) {
      this.owned.delete(name);
      if (status) this.makeAbsent(name, weight);
    }
    this.checkLimits();
    return done;
  }

  override append(name: string, append: Append) {
    if (append.mail.some((mail) => mail.messages > 0) && !this.hasRoomFor(name, append)) return "full";
    const result = super.append(name, append);
    this.checkLimits();
    return result;
  }

  override writeRows(table: string, writes: readonly RowWrite[], limits?: TableLimits) {
    const { size } = this.pool;
    if (this.tablesCost > size * TABLES_SHARE && !isNeverRefused(table) && this.wouldGrow(table, writes)) {
      const text = "The hub's own store is full. Raise maxMemoryBytes, or pass a store.";
      throw new SocketGDError("STORE_UNAVAILABLE", text, { delivered: "no" });
    }
    // A note matters only after a crash between two calls, which this store does not outlive.
    if (table === REPAIRS) limits = { maxRows: Math.ceil((size * REPAIRS_SHARE) / ROW_BYTES / 2) };
    return super.writeRows(table, writes, limits);
  }

  peekMail(name: string, mailId: string) {
    return this.run((tx, slot) => peekMail(tx, slot, mailId), false, name);
  }

  protected override run<Result>(work: Work<Result>, writes: boolean, name?: string): Result {
    if (!writes) return super.run(work, writes, name);
    return super.run((tx, slot) => work((this.meteredTx ??= metered(tx, this.meter)), slot), writes, name);
  }

  private detach(name: string): LiveState | undefined {
    const weight = this.owned.get(name);
    if (!weight?.live) return undefined;
    const { live } = weight;
    weight.live = undefined;
    this.run((tx, slot) => replaceRecords(tx, slot, live.records(), live.backlog), true, name);
    return live;
  }

  private withLiveBacklog(status: NameStatus): NameStatus {
    return { ...status, outbox: this.owned.get(status.name)?.live?.backlog ?? status.outbox };
  }

  /** Absent peers make way only if they hold a real part of the pool, or all of them would expire for nothing. */
  private holdsTooMuchForAbsent(maxCost: number): boolean {
    if (this.absentBytes > this.limits.maxAbsentBytes) return true;
    const roughCost = this.absentBytes + this.absent.size * (MAIL_BYTES + RECORD_BYTES * 4);
    return this.cost > maxCost && roughCost > this.pool.size * MIN_ABSENT_SHARE;
  }

  private hasRoomFor(name: string, { mail }: Append): boolean {
    const isLoaded = this.owned.has(name);
    // Expiry takes a few ticks to make room, and one send to a large room would not wait for it.
    if (!isLoaded && this.holdsTooMuchForAbsent(this.maxCost + this.pool.size * EXPIRY_LAG_SHARE)) {
      this.onOverLimit?.();
      return false;
    }
    const weight = this.owned.get(name) ?? this.absent.get(name);
    // A mailbox is as heavy as the shared bodies that it keeps alive.
    const held = weight?.mailCost ? weight.mailCost - weight.mailBytes + (this.describe(name)?.mailbox.bytes ?? 0) : 0;
    const cost = mail.reduce((sum, { size, bytes }) => sum + MAIL_BYTES + (size ?? bytes.length), 0);
    return admitsMail(this.pool, held, cost, isLoaded);
  }

  private wouldGrow(table: string, writes: readonly RowWrite[]): boolean {
    const keys = writes.map(({ key }) => key);
    const held = this.getRows(table, keys) as (Uint8Array | undefined)[];
    const costOf = (value: Uint8Array | null | undefined): number => (value ? ROW_BYTES + value.length : 0);
    return writes.reduce((sum, { value }, index) => sum + costOf(value) - costOf(held[index]), 0) > 0;
  }

  private absentWeight(name: string): Weight {
    let weight = this.absent.get(name);
    if (!weight) this.absent.set(name, (weight = { mailBytes: 0, mailCost: 0, recordBytes: 0, recordCost: 0 }));
    return weight;
  }

  private makeAbsent(name: string, weight: Weight): void {
    const { records, mail } = this.peek(name);
    for (const bytes of records.values()) weight.recordBytes += bytes.length;
    weight.recordCost = weight.recordBytes + records.size * RECORD_BYTES;
    for (const { id } of mail) this.countReference(id, 1);
    this.absent.set(name, weight);
    this.absentBytes += weight.recordBytes + weight.mailBytes;
    this.charge(weight.recordCost);
  }

  private countReference(mailId: string, change: number): void {
    const bodyId = bodyIdOfMail(mailId);
    if (bodyId === undefined) return;
    const before = this.absentReferences.get(bodyId) ?? 0;
    if (before + change > 0) this.absentReferences.set(bodyId, before + change);
    else this.absentReferences.delete(bodyId);
    if (before === 0 || before + change === 0) this.absentBytes += change * sizeOfBody(bodyId);
  }

  private checkLimits(): void {
    if ((this.countRows(MEMOS) as number) > MAX_MEMOS * 2) void super.writeRows(MEMOS, [], { maxRows: MAX_MEMOS });
    if (this.isOverLimit) this.onOverLimit?.();
  }

  private charge(cost: number): void {
    this.cost += cost;
    this.pool.change(cost);
  }
}
