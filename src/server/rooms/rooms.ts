// Runs this hub's calls on rooms, and repeats them through a failure of the store. They take effect in the order they
// were made, whether or not they were awaited. membership.ts says how a membership is stored.
import { requireName } from "../../transport/hosting.js";
import { CallOrder, inOrder } from "./call-order.js";
import { Membership, type Join } from "./membership.js";
import { hubClosed, type HubNode } from "../node.js";

export class Rooms {
  readonly membership: Membership;
  private readonly byRoom = new CallOrder();
  private readonly byName = new CallOrder();

  constructor(private readonly node: HubNode) {
    this.membership = new Membership(node.settings, node.yielder);
  }

  /** Safe to leave unawaited: a failure of the store is also an `error` event. */
  set(room: string, name: string, member: boolean): Promise<void> {
    requireName(room, "room");
    requireName(name);
    const { node, membership } = this;
    const { refusesSends } = node;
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
    return inOrder([this.byRoom.enter(room, "read")], () => this.node.persist(() => this.membership.membersOf(room)));
  }

  async of(name: string): Promise<string[]> {
    return (await this.joinsOf(name)).filter((join) => join.memberStamp).map((join) => join.room);
  }

  joinsOf(name: string): Promise<Join[]> {
    return inOrder([this.byName.enter(name)], () => this.node.persist(() => this.membership.joinsOf(name)));
  }
}
