// Turns an audience into names.
import type { HubNode } from "../node.js";
import { hubIn } from "../peers/owner-label.js";
import type { Rooms } from "../rooms/rooms.js";
import type { Audience, Recipients } from "./audience.js";
import type { MailboxWriter } from "./mailbox-writer.js";

const ITEMS_PER_LISTED_NAME = 1 / 8;

export interface MembersHost {
  /** Those of the names that are connected to any node. */
  online(names: readonly string[]): Promise<string[]>;
  recipients(names: readonly string[]): Promise<Recipients>;
}

export class Members {
  constructor(
    private readonly node: HubNode,
    private readonly rooms: Pick<Rooms, "members" | "membersOfAny" | "readInTurn">,
    private readonly writer: Pick<MailboxWriter, "addressees">,
    private readonly host: MembersHost,
  ) {}

  /** `earlierSends` resolves when those have reached the mailer. Each may make a new peer. */
  async of(audience: Audience, earlierSends: Promise<unknown> | undefined): Promise<string[]> {
    const names = await this.candidates(audience, earlierSends);
    return audience.isOnlineOnly ? this.host.online(names) : names;
  }

  async recipients(audience: Audience, earlierSends: Promise<unknown> | undefined): Promise<Recipients> {
    const members = await this.candidates(audience, earlierSends);
    return audience.isOnlineOnly ? this.host.recipients(members) : { members };
  }

  private candidates({ rooms, except }: Audience, earlierSends: Promise<unknown> | undefined): Promise<string[]> {
    const all = !rooms
      ? this.everyone(earlierSends)
      : rooms.length === 1
        ? this.rooms.members(rooms[0])
        : this.rooms.membersOfAny(rooms);
    return except ? all.then((names) => names.filter((name) => !except.has(name))) : all;
  }

  private async everyone(earlierSends: Promise<unknown> | undefined): Promise<string[]> {
    let addressees: string[] = [];
    const listed = await this.rooms.readInTurn([{ reached: earlierSends, leave: () => undefined }], () => {
      addressees = this.writer.addressees();
      return this.listed();
    });
    return addressees.length > 0 ? [...new Set([...listed, ...addressees])] : listed;
  }

  private async listed(): Promise<string[]> {
    const { node } = this;
    const names = new Set<string>();
    let cursor: string | undefined;
    do {
      while (node.yielder.isSpent) await node.yielder.next();
      const page = await node.persist(() => node.settings.store.list(cursor));
      // A SocketGD with no hub can keep its own name in the same store.
      for (const { name, owner } of page.names) if (owner === undefined || hubIn(owner) !== undefined) names.add(name);
      node.yielder.spend(1 + page.names.length * ITEMS_PER_LISTED_NAME);
      cursor = page.cursor;
    } while (cursor !== undefined);
    return [...names];
  }
}
