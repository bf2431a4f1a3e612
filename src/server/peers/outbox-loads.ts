// Keeps stored outboxes from filling the node as their peers load. A claim brings all of a name's records, so one that
// is too heavy is dropped again, and repeated once there is memory. Its client waits meanwhile, as for a slow store.
import { after, isThenable } from "../../common/retry.js";
import {
  costOfOutbox,
  sizeOfRecords,
  type Awaitable,
  type Claim,
  type ClaimRequest,
  type HostedChannel,
} from "../../transport/hosting.js";
import type { Account } from "../memory/pool.js";
import { hubClosed, type HubNode } from "../node.js";

/** Beyond this many claims at once, a name's size is asked for first, which costs a round trip. */
const MAX_BLIND_CLAIMS = 4;
const ITEMS_PER_MESSAGE = 1 / 128;

export interface LoadingPeer {
  readonly name: string;
  readonly allowances: { readonly outgoing: Account };
  readonly channel: Pick<HostedChannel, "isStopped" | "end">;
  /** A socket still waits for it, or it is loaded in order to expire. */
  readonly isWanted: boolean;
}

export class OutboxLoads {
  private blindClaims = 0;

  constructor(private readonly node: HubNode) {}

  claim(peer: LoadingPeer, request: ClaimRequest): Awaitable<Claim | undefined> {
    const { store, ownStore } = this.node.settings;
    // What the default store holds is in memory already.
    if (ownStore) return store.claim(peer.name, request);
    if (this.blindClaims >= MAX_BLIND_CLAIMS) return this.describeThenClaim(peer, request);
    const answer = store.claim(peer.name, request);
    if (isThenable(answer)) {
      const finished = (): void => void this.blindClaims--;
      this.blindClaims++;
      answer.then(finished, finished);
    }
    return after(answer, (claim) => this.keepIfFits(peer, request, claim, 0));
  }

  private async describeThenClaim(peer: LoadingPeer, request: ClaimRequest): Promise<Claim | undefined> {
    const status = await this.node.settings.store.describe(peer.name);
    return this.claimWhenFits(peer, request, status ? costOfOutbox(status.outbox.messages, status.outbox.bytes) : 0);
  }

  private keepIfFits(
    peer: LoadingPeer,
    request: ClaimRequest,
    claim: Claim | undefined,
    reserved: number,
  ): Awaitable<Claim | undefined> {
    if (!claim || peer.channel.isStopped) return claim;
    const { outgoing } = peer.allowances;
    const { messages, bytes } = sizeOfRecords(claim.records);
    const cost = costOfOutbox(messages, bytes);
    if (cost > reserved && !fits(outgoing, cost)) return this.claimWhenFits(peer, request, cost);
    outgoing.add(cost);
    this.node.yielder.spend(messages * ITEMS_PER_MESSAGE);
    return claim;
  }

  private async claimWhenFits(peer: LoadingPeer, request: ClaimRequest, cost: number): Promise<Claim | undefined> {
    const { yielder, settings } = this.node;
    const { outgoing } = peer.allowances;
    while (!peer.channel.isStopped && peer.isWanted && (yielder.isSpent || !fits(outgoing, cost))) {
      await (yielder.isSpent ? yielder.next() : outgoing.untilWoken(cost));
    }
    // The client may be on another node by now, from which this claim would take the name.
    if (!peer.isWanted) peer.channel.end("CLOSED");
    if (peer.channel.isStopped) throw hubClosed();
    const pool = settings.memory.outgoing;
    pool.change(cost);
    let claim: Claim | undefined;
    try {
      claim = await settings.store.claim(peer.name, request);
    } finally {
      pool.change(-cost);
    }
    return this.keepIfFits(peer, request, claim, cost);
  }
}

/** A client whose outbox does not load cannot send either, so a load may use more of the pool than a send. */
function fits(account: Account, cost: number): boolean {
  return account.bears(cost) || account.admits(0, cost);
}
