// How room membership is stored. A row in the room's table makes a member. A second row, in the name's own table, is
// an index by which expiry finds that membership. No store writes two tables at once, so these rules keep them in step:
//
// - A join writes the index first, and gives both rows a new stamp. Expiry deletes only the stamps that it saw.
// - A leave deletes the index only with the stamp of the member that it saw. Any other may be a join's that is half done.
// - A removal is noted in the repairs table first. A later sweep finishes it if its process died, and restores an
//   index that it still took from under a join on another node.
import { createHash } from "node:crypto";
import type { Clock } from "../../common/clock.js";
import { decode, pack, randomId, type Row, type RowWrite, type Store } from "../../transport/hosting.js";
import type { Yielder } from "../yielder.js";

const PAGE_ROWS = 2000;
const ITEMS_PER_ROW = 1 / 16;
const READS_AT_ONCE = 256;
export const REPAIRS = "room-repairs";
const MAX_REPAIRS = 100_000;

export const membersTable = (room: string): string => `room:${room}`;
const indexTable = (name: string): string => `rooms-of:${name}`;

interface MembershipSettings {
  readonly store: Store;
  readonly clock: Clock;
  readonly renewMs: number;
}

/** One of a name's index rows, with the row that it points to. */
export interface Join {
  readonly room: string;
  readonly indexStamp: Uint8Array;
  /** Undefined while a join or a leave is half done. */
  readonly memberStamp: Uint8Array | undefined;
  /** No write of this join could still be under way when its rows were read. */
  readonly isOver: boolean;
}

/** `expiredStamp` is set for a membership that has to go if its name is no longer in the store. */
type Repair = [room: string, name: string, notedAt: number, expiredStamp?: Uint8Array];

async function allRows(store: Store, yielder: Yielder, table: string): Promise<Row[]> {
  let rows: Row[] = [];
  for (;;) {
    const page = await store.scanRows(table, { after: rows.at(-1)?.key, limit: PAGE_ROWS });
    rows = rows.concat(page);
    if (page.length < PAGE_ROWS) return rows;
    yielder.spend(page.length * ITEMS_PER_ROW);
    while (yielder.isSpent) await yielder.next();
  }
}

function repairKey(cause: "left" | "expired", room: string, name: string): string {
  return createHash("sha256")
    .update(JSON.stringify([cause, room, name]))
    .digest("base64url");
}

/** Each method may be run again from its start after a failure. */
export class Membership {
  private readonly store: Store;

  constructor(
    private readonly settings: MembershipSettings,
    private readonly yielder: Yielder,
  ) {
    this.store = settings.store;
  }

  async membersOf(room: string): Promise<string[]> {
    return (await allRows(this.store, this.yielder, membersTable(room))).map((row) => row.key);
  }

  async joinsOf(name: string): Promise<Join[]> {
    const index = await allRows(this.store, this.yielder, indexTable(name));
    const read = async ({ key: room, value }: Row): Promise<Join> => ({
      room,
      indexStamp: value,
      isOver: this.isOld(value),
      memberStamp: await this.memberStamp(room, name),
    });
    const joins: Join[] = [];
    for (let from = 0; from < index.length; from += READS_AT_ONCE) {
      joins.push(...(await Promise.all(index.slice(from, from + READS_AT_ONCE).map(read))));
    }
    return joins;
  }

  async join(room: string, name: string): Promise<void> {
    const value = pack(`${randomId(6)} ${this.settings.clock.now()}`);
    await this.store.writeRows(indexTable(name), [{ key: room, value }]);
    await this.store.writeRows(membersTable(room), [{ key: name, value }]);
  }

  async leave(room: string, name: string): Promise<void> {
    const repair: Repair = [room, name, this.settings.clock.now()];
    const noted = this.note([{ key: repairKey("left", room, name), value: pack(repair) }]);
    const [stamp] = await Promise.all([this.memberStamp(room, name), noted]);
    await this.store.writeRows(membersTable(room), [{ key: name, value: null }]);
    if (stamp) await this.store.writeRows(indexTable(name), [{ key: room, value: null, expect: stamp }]);
  }

  /** Comes before the name is deleted, since afterwards no sweep would look at its index. */
  async noteExpiry(name: string, joins: readonly Join[]): Promise<void> {
    const rows = joins.map(({ room, memberStamp }) => {
      const repair: Repair = [room, name, this.settings.clock.now(), memberStamp];
      return { key: repairKey("expired", room, name), value: pack(repair) };
    });
    if (rows.length > 0) await this.note(rows);
  }

  /** Undoes these joins, and none that came after them. `noteExpiry` comes first. */
  async forget(name: string, joins: readonly Join[]): Promise<void> {
    const { store } = this;
    for (const { room, indexStamp, memberStamp, isOver } of joins) {
      if (await store.writeRows(membersTable(room), [{ key: name, value: null, expect: memberStamp ?? null }])) {
        await store.writeRows(indexTable(name), [{ key: room, value: null, expect: indexStamp }]);
      }
      if (isOver) await store.writeRows(REPAIRS, [{ key: repairKey("expired", room, name), value: null }]);
    }
  }

  /** `notedRooms` are those in which the name may be a member with no index. */
  async leaveAll(name: string, notedRooms: readonly string[] = []): Promise<void> {
    const joins = await this.joinsOf(name);
    await this.noteExpiry(name, joins);
    await this.forget(name, joins);
    for (const room of notedRooms) if (await this.memberStamp(room, name)) await this.leave(room, name);
  }

  /** By name, the rooms that it has a note for. */
  async notedRoomsOf(names: ReadonlySet<string>): Promise<Map<string, string[]>> {
    const rooms = new Map<string, string[]>();
    for (const { value } of await allRows(this.store, this.yielder, REPAIRS)) {
      while (this.yielder.isSpent) await this.yielder.next();
      this.yielder.spend(ITEMS_PER_ROW);
      const [room, name] = decode(value).value as Repair;
      if (names.has(name) && !rooms.get(name)?.push(room)) rooms.set(name, [room]);
    }
    return rooms;
  }

  /** The notes that are old enough for every join that ran beside their removal to have ended. */
  async dueRepairs(): Promise<Row[]> {
    const { clock, renewMs } = this.settings;
    const rows = await allRows(this.store, this.yielder, REPAIRS);
    return rows.filter(({ value }) => clock.now() - (decode(value).value as Repair)[2] >= renewMs);
  }

  async repair({ key, value }: Row): Promise<void> {
    const { store } = this;
    const [room, name, , expiredStamp] = decode(value).value as Repair;
    if (expiredStamp && !(await store.describe(name))) {
      await store.writeRows(membersTable(room), [{ key: name, value: null, expect: expiredStamp }]);
    }
    const [indexStamp] = await store.getRows(indexTable(name), [room]);
    const indexIsOld = indexStamp && this.isOld(indexStamp);
    const memberStamp = await this.memberStamp(room, name);
    if (memberStamp && !indexStamp) {
      // An expiry may have missed this join while it had no index, so the note stays for another look at the name.
      const again: Repair = [room, name, this.settings.clock.now(), memberStamp];
      await store.writeRows(REPAIRS, [{ key, value: pack(again), expect: value }]);
      await store.writeRows(indexTable(name), [{ key: room, value: memberStamp, expect: null }]);
      return;
    }
    if (!memberStamp && indexStamp) {
      if (!indexIsOld) return;
      await store.writeRows(indexTable(name), [{ key: room, value: null, expect: indexStamp }]);
    }
    await store.writeRows(REPAIRS, [{ key, value: null, expect: value }]);
  }

  /** Whether the join that wrote this stamp has had time to end. A stamp with no time in it has. */
  private isOld(stamp: Uint8Array): boolean {
    const [, joinedAt = 0] = String(decode(stamp).value).split(" ");
    return this.settings.clock.now() - Number(joinedAt) >= this.settings.renewMs;
  }

  private async memberStamp(room: string, name: string): Promise<Uint8Array | undefined> {
    return (await this.store.getRows(membersTable(room), [name]))[0];
  }

  private async note(rows: readonly RowWrite[]): Promise<void> {
    await this.store.writeRows(REPAIRS, rows, { maxRows: MAX_REPAIRS });
  }
}
