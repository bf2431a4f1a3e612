import { pack } from "../protocol/msgpack.js";
import { requireName } from "../transport/options.js";
import { randomId } from "../transport/random.js";
import type { Row, Store } from "../transport/store.js";
import { hubClosed, type HubNode } from "./node.js";

const PAGE_ROWS = 2000;

const membersTable = (room: string): string => `room:${room}`;
const roomsTable = (name: string): string => `rooms-of:${name}`;

async function allRows(store: Store, table: string): Promise<Row[]> {
  let rows: Row[] = [];
  for (;;) {
    const page = await store.scanRows(table, { after: rows.at(-1)?.key, limit: PAGE_ROWS });
    rows = rows.concat(page);
    if (page.length < PAGE_ROWS) return rows;
  }
}

/** Membership lives in the store, so it outlasts connections and nodes. */
export class Rooms {
  /** The last change asked for each name. Changes to one name run in order. */
  private readonly changes = new Map<string, Promise<void>>();

  constructor(private readonly node: HubNode) {}

  /** Safe to leave unawaited: a failure is also an `error` event. */
  set(room: string, name: string, member: boolean): Promise<void> {
    requireName(room, "room");
    requireName(name);
    const { node, changes } = this;
    const { store } = node.settings;
    // Each join has a stamp of its own, so that `forget` cannot undo one that came after it looked.
    const value = member ? pack(randomId(6)) : null;
    const writes = [
      () => store.writeRows(roomsTable(name), [{ key: room, value }]),
      () => store.writeRows(membersTable(room), [{ key: name, value }]),
    ];
    const { refusesSends } = node;
    const change = Promise.resolve(changes.get(name)).then(async () => {
      if (refusesSends) throw hubClosed();
      // In this order, a crash between the two never leaves a member that `forget` cannot find.
      for (const write of member ? writes : writes.reverse()) await node.persist(write);
    });
    const done = (): void => {
      if (changes.get(name) === tracked) changes.delete(name);
    };
    const tracked = change.then(done, done);
    changes.set(name, tracked);
    return change;
  }

  /** Waits for the changes asked for so far. */
  async settled(): Promise<void> {
    await Promise.all(this.changes.values());
  }

  async members(room: string): Promise<string[]> {
    await this.settled();
    const rows = await this.node.persist(() => allRows(this.node.settings.store, membersTable(room)));
    return rows.map((row) => row.key);
  }

  async of(name: string): Promise<Row[]> {
    await this.changes.get(name);
    return this.node.persist(() => allRows(this.node.settings.store, roomsTable(name)));
  }

  async forget(name: string, joins: readonly Row[]): Promise<void> {
    const { store } = this.node.settings;
    for (const { key: room, value: expect } of joins) {
      await store.writeRows(membersTable(room), [{ key: name, value: null, expect }]);
      await store.writeRows(roomsTable(name), [{ key: room, value: null, expect }]);
    }
  }
}
