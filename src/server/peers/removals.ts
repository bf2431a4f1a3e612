// Deletes all that the store holds for a name. Messages are given up under a claim, as in an expiry, so none that is
// reported as "no" can be sent by an earlier owner. Rooms go before the name and dead letters after it. Each step can
// be repeated whether or not the name still exists, so calling again finishes what a crash left.
import { backoffMs } from "../../common/retry.js";
import { DEAD_LETTERS, SocketGDError, unbundle, type DeadLetterHeader } from "../../transport/hosting.js";
import type { Mailer } from "../mail/mailer.js";
import { removal } from "../mail/replies.js";
import { hubClosed, type HubNode } from "../node.js";
import type { Membership } from "../rooms/membership.js";
import { LoadedPeer } from "./loaded-peer.js";
import type { Locator } from "./locator.js";
import { ownerLabel } from "./owner-label.js";
import type { Peers } from "./peers.js";
import { markRemoval } from "./removal-mark.js";
import { SharedScan } from "./shared-scan.js";

/** An attempt fails if the client connects to another node meanwhile, or another hub mails it at the last moment. */
const MAX_ATTEMPTS = 10;
/** A handler may have asked for the removal. If its ack is not sent, the client repeats that message afterwards. */
const HANDLER_GRACE_MS = 1000;
const ITEMS_PER_ATTEMPT = 16;
const DEAD_LETTER_PAGE = { limit: 1000, maxBytes: 1024 * 1024 };
const ITEMS_PER_DEAD_LETTER = 1 / 16;

export class Removals {
  private readonly emptying = new Set<LoadedPeer>();
  private readonly notedRooms: SharedScan<Map<string, string[]>>;
  private readonly deadLetters = new SharedScan((names) => this.deleteDeadLetters(names));
  private isStopped = false;

  constructor(
    private readonly node: HubNode,
    private readonly peers: Peers,
    private readonly membership: Membership,
    private readonly mailer: Pick<Mailer, "leftoversWritten">,
    private readonly locator: Pick<Locator, "tell" | "isElsewhere">,
  ) {
    this.notedRooms = new SharedScan((names) => node.persist(() => membership.notedRoomsOf(names)));
  }

  /** `turn` resolves when this hub's earlier calls have taken effect. Resolves with how many messages it reported. */
  remove(name: string, turn: Promise<unknown>): Promise<number> {
    return turn.then(() => this.peers.barring(name, () => this.deleteAll(name)));
  }

  stop(): void {
    this.isStopped = true;
    for (const peer of this.emptying) peer.channel.end("CLOSED");
  }

  private async deleteAll(name: string): Promise<number> {
    const { node } = this;
    const tally = { messages: 0 };
    await markRemoval(node);
    const notedRooms = (await this.notedRooms.run(name)).get(name);
    for (let attempts = 1; !(await this.attempt(name, notedRooms, tally)); attempts++) {
      if (attempts === MAX_ATTEMPTS) {
        const text = "The peer kept coming back while it was removed. Refuse it in identify, then call remove() again.";
        throw new SocketGDError("SUPERSEDED", text);
      }
      await node.sleep(backoffMs(attempts));
    }
    await this.mailer.leftoversWritten();
    await this.deadLetters.run(name);
    return tally.messages;
  }

  private async attempt(name: string, notedRooms: string[] | undefined, tally: { messages: number }): Promise<boolean> {
    const { node, peers, locator } = this;
    while (node.yielder.isSpent) await node.yielder.next();
    node.yielder.spend(ITEMS_PER_ATTEMPT);
    // The rooms go first, or their mail could keep the name alive.
    await this.leaveRooms(name, notedRooms);
    await this.letHandlersEnd(peers.loaded.get(name));
    const status = await node.persist(() => node.settings.store.describe(name));
    if (this.isStopped) throw hubClosed();
    const here = peers.loaded.get(name);
    if (!status && !here) return true;
    if (here?.channel.endCode) return here.channel.untilStopped().then(() => false);

    const peer = here && !here.isExpiring ? here : this.claimed(name);
    peers.loaded.delete(name);
    const { channel } = peer;
    const link = peer.beginRemoval();
    const reported = channel.undeliverable;
    this.emptying.add(peer);
    try {
      // Until the claim, the peer's owner could join rooms for it.
      const isDeleted = await peer.expire("PEER_REMOVED", () => this.leaveRooms(name));
      if (channel.endCode === "STORE_FORMAT") {
        throw new SocketGDError("STORE_FORMAT", "The peer's stored state cannot be read, so it was not removed.");
      }
      // The hint of the claim may be lost or late, and that node can write dead letters until it has heard.
      if (isDeleted && locator.isElsewhere(status?.owner)) await locator.tell(status.owner, "check", name);
      return isDeleted;
    } finally {
      tally.messages += channel.undeliverable - reported;
      this.emptying.delete(peer);
      link?.closeConnection();
    }
  }

  private async letHandlersEnd(peer: LoadedPeer | undefined): Promise<void> {
    if (!peer?.client) return;
    const { node } = this;
    const { channel } = peer;
    const resume = channel.pauseDeliveries();
    await node.within(
      HANDLER_GRACE_MS,
      channel.untilHandled().then(() => channel.touch()),
    );
    channel.hurry();
    resume();
  }

  private claimed(name: string): LoadedPeer {
    const peer = new LoadedPeer(this.peers, name);
    peer.beginRemoval();
    void peer.channel.claim({ owner: ownerLabel(this.node), idleForMs: 0 });
    return peer;
  }

  private leaveRooms(name: string, notedRooms?: readonly string[]): Promise<void> {
    return this.node.persist(() => this.membership.leaveAll(name, notedRooms));
  }

  private async deleteDeadLetters(names: ReadonlySet<string>): Promise<void> {
    const { node } = this;
    const { store } = node.settings;
    for (let after: string | undefined; ;) {
      const rows = await node.persist(() => store.scanRows(DEAD_LETTERS, { after, ...DEAD_LETTER_PAGE }));
      if (rows.length === 0) return;
      const theirs = rows.filter(({ value }) => names.has(unbundle<DeadLetterHeader>(value).header[0]));
      const writes = theirs.map(({ key }) => removal(key));
      if (writes.length > 0) await node.persist(() => store.writeRows(DEAD_LETTERS, writes));
      after = rows[rows.length - 1].key;
      const bytes = rows.reduce((sum, { value }) => sum + value.length, 0);
      node.yielder.spend(1 + rows.length * ITEMS_PER_DEAD_LETTER, bytes);
      while (node.yielder.isSpent) await node.yielder.next();
    }
  }
}
