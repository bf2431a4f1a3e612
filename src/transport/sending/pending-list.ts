// Shows the application its own pending messages, and gives single ones up.
import { invalidArgument, SocketGDError, type Delivered } from "../../protocol/errors.js";
import { lastOf } from "../../protocol/lists.js";
import { observedBody } from "../observers.js";
import { requirePage } from "../options.js";
import type { PartHost } from "../part.js";
import type { Page, PendingMessage } from "../types.js";
import type { Pending } from "./pending.js";
import type { Sender } from "./sender.js";

const MAX_BOOKMARKS = 16;

export interface PendingListHost extends Pick<PartHost, "name" | "ending"> {
  readonly sender: Pick<Sender, "openMessages" | "cancel">;
  readonly lifecycle: { readonly isStopped: boolean };
  readonly persistence: { gather(): Promise<void> } | undefined;
  readonly owner?: object;
}

export class PendingList {
  /** Where the last few pages ended, by key: that message may have settled by the time the next page is asked for. */
  private readonly bookmarks = new Map<string, Pick<Pending, "id" | "origin" | "serial">>();

  constructor(private readonly host: PendingListHost) {}

  async list(page: Page): Promise<PendingMessage[]> {
    const { bookmarks, host } = this;
    const { after, limit } = requirePage(page);
    if (host.persistence) await host.persistence.gather();
    const open = this.#open();
    const start = after === undefined ? 0 : this.#indexAfter(after, open);
    const messages = open.slice(start, start + limit);
    const last = lastOf(messages);
    if (last) {
      bookmarks.delete(last.key);
      bookmarks.set(last.key, { id: last.id, origin: last.origin, serial: last.serial });
    }
    if (bookmarks.size > MAX_BOOKMARKS) bookmarks.delete([...bookmarks.keys()][0]);
    return messages.map(({ key, body, exposed }) => {
      const { event, data, headers } = observedBody(body, key, host.name);
      return { key, event, data, headers, sent: exposed };
    });
  }

  async cancel(key: string): Promise<Exclude<Delivered, "yes"> | undefined> {
    const { persistence, sender } = this.host;
    if (typeof key !== "string") throw invalidArgument("Pass a message's key, as enqueue() and pending() give it.");
    const find = (): Pending[] => this.#open().filter((message) => message.key === key);
    // One that is in memory is given up within the call, so that it cannot leave meanwhile.
    let copies = find();
    if (copies.length === 0 && persistence) {
      await persistence.gather();
      copies = find();
    }
    if (copies.length === 0) return undefined;
    const verdicts = await Promise.all(copies.map((message) => sender.cancel(message)));
    return verdicts.every((verdict) => verdict === "no") ? "no" : "unknown";
  }

  #open(): Pending[] {
    const { ending, lifecycle, owner, sender } = this.host;
    if (!ending || !lifecycle.isStopped) return sender.openMessages();
    const text = owner
      ? "This peer has left this node's memory. Use the one that the hub's next peer event gives."
      : "This SocketGD has given up its name in the store. Make a new one.";
    throw new SocketGDError(ending.code, text);
  }

  /** An unknown place gives the first page again, since a repeat does less harm than a gap. */
  #indexAfter(key: string, open: readonly Pending[]): number {
    const found = open.findIndex((message) => message.key === key);
    const mark = this.bookmarks.get(key);
    // A message that was resent has its key again further on. A call that waits for room has no id to go by.
    if (!mark || (found >= 0 && mark.id < 0)) return found + 1;
    const next = open.findIndex(({ id, origin, serial }) =>
      mark.id < 0 ? origin === mark.origin && serial > mark.serial : id < 0 || id > mark.id,
    );
    return next < 0 ? open.length : next;
  }
}
