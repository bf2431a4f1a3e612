import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { SocketGDError, type RowWrite, type Store } from "../../index.js";
import { asError, encodeRow, Turns, type Report } from "../delivery/index.js";
import type { Link } from "./messages.js";
import { transact } from "./rows.js";

const TABLE = "identity-ledger";
const LEASES = "identity-leases";
const POLL_MS = 25;
const MAX_RETIRED_IDS = 16;

/** What the receiving side knows of one record. */
export interface Entry {
  readonly externalId?: string;
  /** Ids that were unlinked here, which a publisher that has not heard yet still sends. */
  readonly retired?: readonly string[];
  /** The token of a `create` that was started, and may or may not have made the record. */
  readonly creating?: string;
  /** `create` finished without an id, which `link` will bring. */
  readonly awaitingId?: boolean;
  /** The last publication that succeeded. */
  readonly handled?: string;
}

export function linked(entry: Entry, externalId: string | undefined): Entry {
  const retired = [...(entry.retired ?? []), entry.externalId ?? []].flat().filter((id) => id !== externalId);
  return { externalId, retired: retired.slice(-MAX_RETIRED_IDS), handled: entry.handled };
}

/** What a publisher that holds `known` has yet to hear. */
export function newsFor(iri: string, { externalId }: Entry, known: string | undefined): Link[] {
  if (externalId === known) return [];
  return externalId === undefined ? [{ iri, externalId: known as string, deleteLink: true }] : [{ iri, externalId }];
}

/** The entries in the store. While the store is down its calls wait, so that no message is refused for it. */
export class Ledger {
  closed = false;
  readonly #turns = new Turns();
  /** Apart from a record's work, so that a handler can change its link. */
  readonly #updates = new Turns();

  constructor(
    private readonly store: Store,
    private readonly leaseMs: number,
    private readonly report: Report,
  ) {}

  /** Changes take effect in the order of the calls. `change` may run more than once. */
  update(key: string, change: (entry: Entry) => Entry): Promise<Entry> {
    const apply = (): Promise<Entry> =>
      transact(this.store, TABLE, async (draft) => {
        const before = (await draft.get<Entry>(key)) ?? {};
        const after = change(before);
        if (after !== before) await draft.set(key, Object.keys(after).length > 0 ? after : undefined);
        return after;
      });
    return this.#updates.take(key, () => this.#persist(apply));
  }

  read(key: string): Promise<Entry> {
    return this.update(key, (entry) => entry);
  }

  /** Runs one record's work in the order of the calls, and never beside another process's. */
  inTurn<Result>(key: string, work: () => Promise<Result>): Promise<Result> {
    return this.#turns.take(key, () => this.#underLease(key, work));
  }

  async idle(): Promise<void> {
    await this.#turns.settled();
  }

  async #underLease<Result>(key: string, work: () => Promise<Result>): Promise<Result> {
    const token = encodeRow(randomUUID());
    const write = async (row: Omit<RowWrite, "key">): Promise<boolean> =>
      this.store.writeRows(LEASES, [{ key, ...row }]);
    const hold = (): Promise<boolean> => write({ value: token, expect: null, ttlMs: this.leaseMs });
    while (!(await this.#persist(hold))) {
      if (this.closed) throw new SocketGDError("CLOSED", "The receiver has closed. Send the record again.");
      await sleep(POLL_MS);
    }
    // A renewal or release that fails costs only time: the entry, not the lease, says whether `create` has run.
    const renewal = setInterval(() => void hold().catch(() => undefined), this.leaseMs / 3).unref();
    try {
      return await work();
    } finally {
      clearInterval(renewal);
      await write({ value: null, expect: token }).catch(() => undefined);
    }
  }

  async #persist<Result>(call: () => Promise<Result>): Promise<Result> {
    for (let failures = 0; ; failures++) {
      try {
        return await call();
      } catch (cause) {
        const error = asError(cause, "STORE_UNAVAILABLE", "The store failed");
        if (error.code !== "STORE_UNAVAILABLE") throw error;
        if (this.closed) throw new SocketGDError("CLOSED", "The receiver closed while its store was down.", { cause });
        if (failures === 0) this.report(error);
        await sleep(Math.min(1000, POLL_MS * 2 ** failures));
      }
    }
  }
}
