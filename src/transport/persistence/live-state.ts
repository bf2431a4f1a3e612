// A loaded channel, as a store in the same process sees it. Such a store ends with the channel's memory, so the channel
// commits no records to it, and gives them only when they are asked for.
import type { Endpoint } from "../../protocol/endpoint.js";
import type { Pending } from "../sending/pending.js";
import type { Sender } from "../sending/sender.js";
import { Journal } from "./journal.js";
import type { Persistence, PersistenceHost } from "./persistence.js";
import type { Backlog } from "./store.js";

interface LiveChannel extends PersistenceHost {
  readonly endpoint: Endpoint<Pending>;
  readonly sender: Pick<Sender, "room" | "watch"> & PersistenceHost["sender"];
}

export class LiveState {
  constructor(
    private readonly channel: LiveChannel,
    private readonly persistence: Pick<Persistence, "commits" | "backlog" | "writeDistrust">,
  ) {}

  get token(): number {
    return this.persistence.commits.fence.token;
  }

  get backlog(): Backlog {
    return this.persistence.backlog;
  }

  records(): Map<string, Uint8Array> {
    const records = new Journal(this.channel.endpoint, this.channel).writeAll();
    this.persistence.writeDistrust(records);
    return new Map([...records].filter((record): record is [string, Uint8Array] => record[1] !== null));
  }

  /** Another owner has claimed the name with those records, so nothing more may count as stored. */
  superseded(): void {
    this.persistence.commits.requireCommit();
  }

  /** Takes a message as if it had come through the mailbox, unless mail would have to wait there. */
  takesMail(message: Pending): boolean {
    const { channel } = this;
    const { length } = message.body;
    // An expiring peer has room for anything, so only its mailbox can slow the sender.
    if (channel.ending || channel.owner?.isExpiring) return false;
    if (!channel.hasRoomForMail || !channel.hasMemoryForMail(1, length)) return false;
    message.isStored = true;
    message.acceptedAt = channel.settings.clock.now();
    channel.endpoint.accept(message);
    channel.sender.watch(message, undefined);
    channel.sender.room.took(length);
    channel.schedule();
    return true;
  }
}
