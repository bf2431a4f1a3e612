// Runs this hub's calls on shared bodies, and repeats them through a failure of the store. body-table.ts says how they
// are stored. A hold that is not released here, because of a crash or a doubt, is left to the sweep.
import type { Mail } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";
import { OpenWork } from "../open-work.js";
import { BodyTable, HOLDS_PER_WRITE } from "./body-table.js";
import { newBodyId, referredBy, resolved } from "./reference.js";

/** Below this a copy costs little more than the store calls that sharing takes. */
const MIN_SHARED_BYTES = 16_384;
const ITEMS_PER_HOLD = 1 / 8;

export class SharedBodies {
  private readonly table: BodyTable;
  private readonly reads = new Map<string, Promise<Uint8Array | undefined>>();
  /** By body, the names whose holds wait to be removed. */
  private readonly released = new Map<string, string[]>();
  private readonly work: OpenWork;

  constructor(private readonly node: HubNode) {
    this.work = new OpenWork(node);
    this.table = new BodyTable(node.settings.store);
  }

  isWorthSharing(body: Uint8Array, members: number): boolean {
    return this.node.settings.storeFormat > 1 && members > 1 && body.length >= MIN_SHARED_BYTES;
  }

  /** Stores the body for these names, and returns its id. Without one, each of them needs a copy. */
  async share(body: Uint8Array, names: readonly string[], isWanted: () => boolean): Promise<string | undefined> {
    const { node, table } = this;
    const id = newBodyId(node.settings.clock.now(), body.length);
    let tried = 0;
    try {
      while (tried < names.length && isWanted()) {
        const first = tried === 0 ? body : undefined;
        const page = names.slice(tried, (tried += HOLDS_PER_WRITE));
        while (node.yielder.isSpent) await node.yielder.next();
        node.yielder.spend(page.length * ITEMS_PER_HOLD, first?.length);
        await node.persist(() => (isWanted() ? table.write(id, page, first) : undefined));
      }
      if (isWanted()) return id;
    } catch {
      // `persist` has reported it, and each copy meets the same failure for its own caller.
    }
    for (const name of names.slice(0, tried)) this.release(id, name);
    return undefined;
  }

  /** The mail in format 1. Peers that ask for a body at the same time share one read. */
  async resolve(mail: Mail): Promise<Mail> {
    const id = referredBy(mail);
    if (id === undefined) return mail;
    let reading = this.reads.get(id);
    if (!reading) this.reads.set(id, (reading = this.table.read(id).finally(() => this.reads.delete(id))));
    const body = await reading;
    const { yielder } = this.node;
    while (yielder.isSpent) await yielder.next();
    yielder.spend(1, body?.length);
    return resolved(mail, body);
  }

  /** The name's mailbox does not refer to the body, and never will. */
  release(id: string, name: string): void {
    const waiting = this.released.get(id);
    if (waiting) return void waiting.push(name);
    const names = [name];
    this.released.set(id, names);
    this.work.add(this.removeHolds(id, names));
  }

  sweep(): Promise<void> {
    const { node } = this;
    const mayGoOn = async (): Promise<boolean> => {
      while (node.yielder.isSpent) await node.yielder.next();
      node.yielder.spend(32);
      return !node.closing;
    };
    return this.table.sweep(node.settings.clock.now(), { mayGoOn, storeFailed: (cause) => node.storeFailed(cause) });
  }

  /** Waits for the releases so far. */
  releasedSoFar(): Promise<void> {
    return this.work.soFar();
  }

  finished(): Promise<void> {
    return this.work.finished();
  }

  private async removeHolds(id: string, names: string[]): Promise<void> {
    const { node } = this;
    try {
      while (names.length > 0) {
        while (node.yielder.isSpent) await node.yielder.next();
        const page = names.splice(0, HOLDS_PER_WRITE);
        node.yielder.spend(1 + page.length * ITEMS_PER_HOLD);
        await node.persist(() => this.table.release(id, page));
      }
    } finally {
      this.released.delete(id);
    }
  }
}
