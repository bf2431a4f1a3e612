// The store as a peer's channel sees it. Mail arrives with its shared bodies in place, so the transport reads format 1
// alone, and the commit that takes such mail lets go of the body.
import { after } from "../../common/retry.js";
import type { Awaitable, ClaimRequest, Commit, CommitResult, Fence, Mail } from "../../transport/hosting.js";
import type { NameStore, Refusal, Store } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";
import type { LoadingPeer, OutboxLoads } from "./outbox-loads.js";
import { bodyIdOfMail, referredBy, sizeOfBody } from "../mail/reference.js";
import type { SharedBodies } from "../mail/shared-bodies.js";

/** Giving a message up costs far more than sending it, and a megabyte of mail can hold 50,000. */
const EXPIRING_READ_BYTES = 2048;
const ITEMS_PER_MESSAGE = 1 / 32;

export class PeerStore implements NameStore {
  private readonly store: Store;

  constructor(
    private readonly node: HubNode,
    private readonly bodies: Pick<SharedBodies, "resolve" | "release">,
    private readonly loads: OutboxLoads,
    private readonly peer: LoadingPeer & { readonly isExpiring: boolean },
  ) {
    this.store = node.settings.store;
  }

  claim(_name: string, request: ClaimRequest) {
    return this.loads.claim(this.peer, request);
  }

  release(name: string, token: number, forget?: boolean) {
    return this.store.release(name, token, forget);
  }

  watch(name: string, listener: () => void) {
    return this.store.watch(name, listener);
  }

  commit(name: string, commit: Commit): Awaitable<CommitResult> {
    const answer = this.store.commit(name, commit);
    if (commit.takeMail.length === 0) return answer;
    const bodyIds = commit.takeMail.flatMap((id) => bodyIdOfMail(id) ?? []);
    if (bodyIds.length === 0) return answer;
    return after(answer, (result) => {
      if (result === "committed" || result === "mail") for (const id of bodyIds) this.bodies.release(id, name);
      return result;
    });
  }

  readMail(name: string, fence: Fence, maxBytes: number): Awaitable<Mail[] | Refusal> {
    const { yielder } = this.node;
    if (maxBytes === 0) return this.store.readMail(name, fence, 0);
    if (yielder.isSpent) return yielder.next().then(() => this.readMail(name, fence, maxBytes));
    const { isExpiring } = this.peer;
    if (isExpiring) maxBytes = Math.min(maxBytes, EXPIRING_READ_BYTES);
    return after(this.store.readMail(name, fence, maxBytes), (mail) => {
      if (typeof mail === "string") return mail;
      for (const { messages, bytes } of mail) yielder.spend(messages * ITEMS_PER_MESSAGE, bytes.length);
      return mail.some(referredBy) ? this.withBodies(name, fence, firstOf(mail, maxBytes)) : mail;
    });
  }

  private async withBodies(name: string, fence: Fence, stored: readonly Mail[]): Promise<Mail[] | Refusal> {
    const mail = await Promise.all(stored.map((piece) => this.bodies.resolve(piece)));
    if (!mail.some(({ isLost }) => isLost)) return mail;
    // A new owner may have taken the mail and freed its body meanwhile, and then nothing is lost.
    const ownership = await this.store.readMail(name, fence, 0);
    return typeof ownership === "string" ? ownership : mail;
  }
}

/** A store that ignores `Mail.size` returns far more references than there is room for bodies. */
function firstOf(mail: readonly Mail[], maxBytes: number): Mail[] {
  let bytes = 0;
  return mail.filter((piece) => {
    const fits = bytes < maxBytes;
    const bodyId = referredBy(piece);
    bytes += bodyId === undefined ? piece.bytes.length : sizeOfBody(bodyId);
    return fits;
  });
}
