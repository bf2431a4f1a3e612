// Runs this hub's calls on rooms, and repeats them through a failure of the store. They take effect in the order they
// were made, whether or not they were awaited. membership.ts says how a membership is stored.
import { requireName } from "../../transport/hosting.js";
import { CallOrder, inOrder, type Place } from "./call-order.js";
import { Membership, type Join } from "./membership.js";
import type { RoomAsName } from "./room-as-name.js";
import { hubClosed, type HubNode } from "../node.js";

const ROOMS_AT_ONCE = 16;
const ITEMS_PER_MEMBER = 1 / 64;
const ALL = "";

/** The times are values of `step`. */
interface Removal {
  readonly calledAt: number;
  endedAt: number;
}

export class Rooms {
  readonly membership: Membership;
  private readonly byRoom = new CallOrder();
  private readonly byName = new CallOrder();
  private readonly reads = new CallOrder();
  private earlierReads: Promise<unknown> = Promise.resolve();
  /** By name. One that has ended stays until the reads that ran beside it have. */
  private readonly removals = new Map<string, Removal[]>();
  private step = 0;

  constructor(
    private readonly node: HubNode,
    private readonly mistakes: Pick<RoomAsName, "joined">,
  ) {
    this.membership = new Membership(node.settings, node.yielder);
  }

  /** Safe to leave unawaited: a failure of the store is also an `error` event. */
  set(room: string, name: string, member: boolean): Promise<void> {
    requireName(room, "room");
    requireName(name);
    const { node, membership } = this;
    const { refusesSends } = node;
    if (member) this.mistakes.joined(room, name);
    const change = inOrder([this.byRoom.enter(room, "change"), this.byName.enter(name)], async () => {
      if (refusesSends) throw hubClosed();
      await node.persist(() => (member ? membership.join(room, name) : membership.leave(room, name)));
    });
    change.catch(() => undefined);
    return change;
  }

  /** Waits for the calls made so far. */
  async settled(): Promise<void> {
    await this.byRoom.settled();
  }

  members(room: string): Promise<string[]> {
    return this.readInTurn([this.byRoom.enter(room, "read")], () => this.read(room));
  }

  /** Each member once. */
  membersOfAny(rooms: readonly string[]): Promise<string[]> {
    const { yielder } = this.node;
    const places = rooms.map((room) => this.byRoom.enter(room, "read"));
    return this.readInTurn(places, async () => {
      const names = new Set<string>();
      const add = async (room: string): Promise<void> => {
        const members = await this.read(room);
        for (const name of members) names.add(name);
        yielder.spend(1 + members.length * ITEMS_PER_MEMBER);
      };
      for (let from = 0; from < rooms.length; from += ROOMS_AT_ONCE) {
        while (yielder.isSpent) await yielder.next();
        await Promise.all(rooms.slice(from, from + ROOMS_AT_ONCE).map(add));
      }
      return [...names];
    });
  }

  /** Reads names. It leaves out those whose removal was called earlier, so that one slow removal holds up no room. */
  readInTurn(places: readonly Place[], read: () => Promise<string[]>): Promise<string[]> {
    const { removals } = this;
    const calledAt = this.step++;
    // A read waits for no removal. It takes this place only so that later removals wait for it.
    const amongReads = this.reads.enter(ALL, "read");
    return inOrder([...places, { reached: undefined, leave: () => amongReads.leave() }], async () => {
      const begunAt = this.step++;
      const wasUnderWay = (removal: Removal): boolean => removal.calledAt < calledAt && removal.endedAt > begunAt;
      const names = await read();
      return removals.size === 0 ? names : names.filter((name) => !removals.get(name)?.some(wasUnderWay));
    });
  }

  /** A place for the removal of a peer: after its earlier joins and all earlier reads, and before its later joins. */
  enterRemoval(name: string): Place {
    const { removals } = this;
    const removal = { calledAt: this.step++, endedAt: Infinity };
    const place = this.byName.enter(name);
    if (!removals.get(name)?.push(removal)) removals.set(name, [removal]);
    // The removals of one name end in the order of their calls.
    const forget = (): unknown =>
      removals.get(name)?.length === 1 ? removals.delete(name) : removals.get(name)?.shift();
    return {
      reached: Promise.all([place.reached, this.readsSoFar()]),
      leave: () => {
        removal.endedAt = this.step++;
        place.leave();
        void this.readsSoFar().then(forget);
      },
    };
  }

  isBeingRemoved(name: string): boolean {
    return this.removals.get(name)?.at(-1)?.endedAt === Infinity;
  }

  async of(name: string): Promise<string[]> {
    return (await this.joinsOf(name)).filter((join) => join.memberStamp).map((join) => join.room);
  }

  joinsOf(name: string): Promise<Join[]> {
    return inOrder([this.byName.enter(name)], () => this.node.persist(() => this.membership.joinsOf(name)));
  }

  private readsSoFar(): Promise<unknown> {
    const place = this.reads.enter(ALL);
    place.leave();
    return place.reached ? (this.earlierReads = this.earlierReads.then(() => place.reached)) : this.earlierReads;
  }

  private read(room: string): Promise<string[]> {
    return this.node.persist(() => this.membership.membersOf(room));
  }
}
