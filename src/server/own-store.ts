import { MemoryStore } from "../stores/memory.js";
import type { Append, ClaimRequest, NameStatus, Store } from "../transport/hosting.js";

type Peeked = Awaited<ReturnType<Store["peek"]>>;

/** A hub's default store. It weighs what the peers that are not in memory hold, which nothing else bounds. */
export class OwnStore extends MemoryStore {
  /** Longest absent first. */
  readonly absent = new Map<string, { recordBytes: number; mailBytes: number }>();
  onOverLimit: (() => void) | undefined;
  private readonly owned = new Set<string>();
  private absentBytes = 0;

  constructor(private readonly limits: { readonly maxAbsentPeers: number; readonly maxAbsentBytes: number }) {
    super();
  }

  get isOverLimit(): boolean {
    return this.absent.size > this.limits.maxAbsentPeers || this.absentBytes > this.limits.maxAbsentBytes;
  }

  override claim(name: string, request: ClaimRequest) {
    const claim = super.claim(name, request);
    if (!claim) return claim;
    const { recordBytes = 0, mailBytes = 0 } = this.absent.get(name) ?? {};
    this.absentBytes -= recordBytes + mailBytes;
    this.absent.delete(name);
    this.owned.add(name);
    return claim;
  }

  override release(name: string, token: number, forget?: boolean) {
    const done = super.release(name, token, forget);
    if ((this.describe(name) as NameStatus | undefined)?.owner === undefined) this.owned.delete(name);
    this.weigh(name);
    return done;
  }

  override append(name: string, append: Append) {
    // Expiry takes a few ticks to make room, and one send to a large room would not wait for it.
    const isFull = this.absentBytes > this.limits.maxAbsentBytes && !this.owned.has(name);
    if (isFull && append.mail.some((mail) => mail.messages > 0)) return "full";
    const result = super.append(name, append);
    this.weigh(name);
    return result;
  }

  override withdraw(name: string, mailId: string) {
    const withdrawn = super.withdraw(name, mailId);
    this.weigh(name);
    return withdrawn;
  }

  private weigh(name: string): void {
    const status = !this.owned.has(name) && (this.describe(name) as NameStatus | undefined);
    if (!status) return;
    let weight = this.absent.get(name);
    if (!weight) {
      this.absent.set(name, (weight = { recordBytes: 0, mailBytes: 0 }));
      for (const bytes of (this.peek(name) as Peeked).records.values()) weight.recordBytes += bytes.length;
      this.absentBytes += weight.recordBytes;
    }
    this.absentBytes += status.mailbox.bytes - weight.mailBytes;
    weight.mailBytes = status.mailbox.bytes;
    if (this.isOverLimit) this.onOverLimit?.();
  }
}
