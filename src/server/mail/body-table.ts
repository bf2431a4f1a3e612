// How a body that many mailboxes refer to is stored. All of it is in one table, so each write is atomic:
//
//   b:<id>         the body
//   h:<id>:        a mark that comes and goes with the body, and lets a sweep find it without reading it
//   h:<id>:<name>  a hold: that name's mailbox may refer to the body
//
// Every hold is written before any mail, and holds are only ever removed. So a body with none is never needed again.
import { APPEND_MEMORY_MS, type RowWrite, type Store } from "../../transport/hosting.js";
import { createdAtOf } from "./reference.js";

export const SHARED_BODIES = "shared-bodies";
export const HOLDS_PER_WRITE = 250;
/** A reference is handed to the store only this soon after its body. Later attempts carry a copy. */
export const REFERRING_MS = APPEND_MEMORY_MS / 6;
/** No reference to a body is appended later than this, however late the store applies a call. */
const SETTLED_MS = APPEND_MEMORY_MS;
const SWEEP_PAGE_ROWS = 32;
const PRESENT = Uint8Array.of(1);

const bodyKey = (id: string): string => `b:${id}`;
const holdKey = (id: string, name: string): string => `h:${id}:${name}`;

/** Each method may be run again from its start after a failure. */
export class BodyTable {
  constructor(private readonly store: Store) {}

  /** The body comes with the first holds, and the other holds follow without it. */
  async write(id: string, names: readonly string[], body?: Uint8Array): Promise<void> {
    const rows: RowWrite[] = names.map((name) => ({ key: holdKey(id, name), value: PRESENT }));
    if (body) rows.push({ key: holdKey(id, ""), value: PRESENT }, { key: bodyKey(id), value: body });
    await this.store.writeRows(SHARED_BODIES, rows);
  }

  async read(id: string): Promise<Uint8Array | undefined> {
    return (await this.store.getRows(SHARED_BODIES, [bodyKey(id)]))[0];
  }

  /** Removes these holds, and the body if they were the last. */
  async release(id: string, names: readonly string[]): Promise<void> {
    const mark = holdKey(id, "");
    if (names.length > 0) await this.remove(names.map((name) => holdKey(id, name)));
    const others = await this.store.scanRows(SHARED_BODIES, { prefix: mark, after: mark, limit: 1 });
    if (others.length === 0) await this.remove([bodyKey(id), mark]);
  }

  /** Finishes what a crash or a lost answer left. It looks at a body's holds up to the first that is still needed. */
  async sweep(now: number, host: SweepHost): Promise<void> {
    for (let after: string | undefined; await host.mayGoOn();) {
      const rows = await this.store.scanRows(SHARED_BODIES, { prefix: "h:", after, limit: SWEEP_PAGE_ROWS });
      if (rows.length === 0) return;
      const id = rows[0].key.split(":")[1];
      const mark = holdKey(id, "");
      const settledAt = createdAtOf(id) + SETTLED_MS;
      // Ids sort by age.
      if (now < settledAt) return;
      const keys = rows.map(({ key }) => key).filter((key) => key.startsWith(mark));
      const names = keys.map((key) => key.slice(mark.length)).filter((name) => name !== "");
      const mayRefer = await Promise.all(names.map((name) => this.mayRefer(name, settledAt, host)));
      await this.release(
        id,
        names.filter((_, index) => !mayRefer[index]),
      );
      after = mayRefer.includes(true) ? `h:${id};` : keys.at(-1);
    }
  }

  /** One name's trouble must not keep the sweep from other bodies. */
  private async mayRefer(name: string, settledAt: number, host: SweepHost): Promise<boolean> {
    try {
      const mailbox = (await this.store.describe(name))?.mailbox;
      return mailbox !== undefined && mailbox.messages > 0 && mailbox.oldestAt <= settledAt;
    } catch (cause) {
      host.storeFailed(cause);
      return true;
    }
  }

  private async remove(keys: readonly string[]): Promise<void> {
    await this.store.writeRows(
      SHARED_BODIES,
      keys.map((key) => ({ key, value: null })),
    );
  }
}

export interface SweepHost {
  /** Asked before each page. */
  mayGoOn(): Promise<boolean>;
  storeFailed(cause: unknown): unknown;
}
