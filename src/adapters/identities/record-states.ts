// RecordStates keeps what a receiver knows of each record, and a lease that gives one process at a time its work. While
// the store is down its calls wait until the receiver closes, so that an outage refuses no message.
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { SocketGDError, type RowWrite, type Store } from "../../index.js";
import { encodeRow } from "../shared/encoding.js";
import type { Report } from "../shared/errors.js";
import { KeyedMutex } from "../shared/keyed-mutex.js";
import { StoreRetry } from "../shared/store-retry.js";
import type { Link } from "./messages.js";
import { transact } from "./transaction.js";

const TABLE = "identity-ledger";
const LEASES = "identity-leases";
const POLL_MS = 25;
const MAX_RETIRED_IDS = 16;

/** A RecordState is what the receiving side knows of one record. */
export interface RecordState {
  readonly externalId?: string;
  /** These ids were unlinked here. A publisher that has not heard of it yet still sends them. */
  readonly retired?: readonly string[];
  /** This token marks a `create` that was started, and may or may not have made the record. */
  readonly creating?: string;
  /** `create` finished without an id, which `link` will bring. */
  readonly awaitingId?: boolean;
  /** This is the hashed id of the last publication that succeeded. */
  readonly handled?: string;
}

export function linked(state: RecordState, externalId: string | undefined): RecordState {
  const retired = [...(state.retired ?? []), state.externalId ?? []].flat().filter((id) => id !== externalId);
  return { externalId, retired: retired.slice(-MAX_RETIRED_IDS), handled: state.handled };
}

/** Returns the links that a publisher that holds `known` has yet to hear. */
export function unreportedLinks(iri: string, { externalId }: RecordState, known: string | undefined): Link[] {
  if (externalId === known) return [];
  return externalId === undefined ? [{ iri, externalId: known as string, deleteLink: true }] : [{ iri, externalId }];
}

export class RecordStates {
  closed = false;
  readonly #storeRetry: StoreRetry;
  readonly #workMutex = new KeyedMutex();
  /** Updates have their own mutex, so that a handler can change its record's link without waiting for itself. */
  readonly #updateMutex = new KeyedMutex();

  constructor(
    private readonly store: Store,
    private readonly leaseMs: number,
    report: Report,
  ) {
    this.#storeRetry = new StoreRetry(report, "wait");
  }

  /** Changes take effect in the order of the calls. `change` may run more than once. */
  update(key: string, change: (state: RecordState) => RecordState): Promise<RecordState> {
    const apply = (): Promise<RecordState> =>
      transact(this.store, TABLE, async (tx) => {
        const before = (await tx.get<RecordState>(key)) ?? {};
        const after = change(before);
        if (after !== before) await tx.set(key, Object.keys(after).length > 0 ? after : undefined);
        return after;
      });
    return this.#updateMutex.run(key, () => this.#retry(apply));
  }

  read(key: string): Promise<RecordState> {
    return this.update(key, (state) => state);
  }

  /** Runs one record's work in the order of the calls, and never beside another process's. */
  exclusively<Result>(key: string, work: () => Promise<Result>): Promise<Result> {
    return this.#workMutex.run(key, () => this.#underLease(key, work));
  }

  /** Ends the waits for the store and for leases. */
  close(): void {
    this.closed = true;
    this.#storeRetry.stop();
  }

  async idle(): Promise<void> {
    await this.#workMutex.settled();
  }

  async #underLease<Result>(key: string, work: () => Promise<Result>): Promise<Result> {
    const token = encodeRow(randomUUID());
    const write = async (row: Omit<RowWrite, "key">): Promise<boolean> =>
      this.store.writeRows(LEASES, [{ key, ...row }]);
    const hold = (): Promise<boolean> => write({ value: token, expect: null, ttlMs: this.leaseMs });
    while (!(await this.#retry(hold))) {
      if (this.closed) throw new SocketGDError("CLOSED", "The receiver has closed. Send the record again.");
      await sleep(POLL_MS);
    }
    // A renewal or release that fails costs only time: the state, not the lease, says whether `create` has run.
    const renewal = setInterval(() => void hold().catch(() => undefined), this.leaseMs / 3).unref();
    try {
      return await work();
    } finally {
      clearInterval(renewal);
      await write({ value: null, expect: token }).catch(() => undefined);
    }
  }

  #retry<Result>(call: () => Promise<Result>): Promise<Result> {
    return this.#storeRetry.run(call).catch((cause: SocketGDError) => {
      if (cause.code !== "STORE_UNAVAILABLE") throw cause;
      throw new SocketGDError("CLOSED", "The receiver closed while its store was down.", { cause });
    });
  }
}
