// Finds the node that has a name's client, to see whether it is connected or to disconnect it. The store says who owns
// a name, and that node is asked, so a connected peer costs the store nothing until somebody wants to know.
import { randomId } from "../../transport/hosting.js";
import type { Recipients } from "../mail/audience.js";
import type { HubNode } from "../node.js";
import { hubIn, isForClient, ownerLabel, takesRequests } from "./owner-label.js";
import type { Peers } from "./peers.js";
import { Requests, type RequestKind } from "./requests.js";

const READS_AT_ONCE = 256;
const NAMES_PER_REQUEST = 2000;
const ITEMS_PER_READ = 1 / 4;
/** All of a hub's later sends wait this long at most for other nodes' answers. */
const SEND_PATIENCE_MS = 100;

/** By name, the label of its owner. */
type Owners = Map<string, string>;

export class Locator {
  readonly requests: Requests;

  constructor(
    private readonly node: HubNode,
    private readonly peers: Pick<Peers, "loaded" | "presence" | "admissions">,
  ) {
    this.requests = new Requests(node, (kind, names) => this.serve(kind, names));
  }

  /** Those of the names that are connected to any node, in the same order. */
  async online(names: readonly string[]): Promise<string[]> {
    const online = new Set(names.filter((name) => this.isHere(name)));
    await this.search(await this.ownersOf(names.filter((name) => !online.has(name))), online);
    return names.filter((name) => online.has(name) || this.isHere(name));
  }

  /** The same for a send, which does not wait long for a node that is slow or dead. */
  async recipients(names: readonly string[]): Promise<Recipients> {
    const online = new Set(names.filter((name) => this.isHere(name)));
    const isOnline = (name: string): boolean => online.has(name) || this.isHere(name);
    const owners = await this.ownersOf(names.filter((name) => !online.has(name)));
    if (owners.size === 0) return { members: names.filter(isOnline) };
    const search = this.search(owners, online);
    if (await this.node.within(SEND_PATIENCE_MS, Promise.allSettled([search]))) {
      return search.then(() => ({ members: names.filter(isOnline) }));
    }
    const undecided = [...owners.keys()].filter((name) => !isOnline(name));
    // The others may have the message by the time that the store fails. Mail that waits is then better than none.
    const found = search.then(() => undecided.filter(isOnline)).catch(() => undecided);
    return { members: names.filter(isOnline), late: { undecided, found } };
  }

  async disconnect(name: string): Promise<void> {
    // A socket here may be a dead one, whose client has moved to another node.
    const [, owners] = await Promise.all([this.serve("disconnect", [name]), this.ownersOf([name])]);
    const owner = owners.get(name);
    if (owner !== undefined && !(await this.tell(owner, "disconnect", name))) await this.depose(name, owner);
  }

  /** Whether the node with that label has done it. */
  async tell(owner: string, kind: RequestKind, name: string): Promise<boolean> {
    return takesRequests(owner) && (await this.requests.ask(hubIn(owner) as string, kind, [name])) !== undefined;
  }

  /** Whether the label is that of another node, which may have a client for the name. */
  isElsewhere(owner: string | undefined): owner is string {
    return isForClient(owner) && hubIn(owner) !== this.node.id;
  }

  private isHere(name: string): boolean {
    return this.peers.loaded.get(name)?.isOnline === true;
  }

  private async serve(kind: RequestKind, names: readonly string[]): Promise<boolean[]> {
    const connected = names.map((name) => this.isHere(name));
    for (const name of kind === "online" ? [] : names) {
      const peer = this.peers.loaded.get(name);
      if (kind === "disconnect") {
        this.peers.admissions.turnAwayLoading(name);
        await peer?.disconnect();
      } else if (kind === "check") await peer?.channel.touch();
    }
    return connected;
  }

  private async ownersOf(names: readonly string[]): Promise<Owners> {
    const { node } = this;
    const owners: Owners = new Map();
    if (node.settings.ownStore) return owners;
    const read = async (name: string): Promise<void> => {
      const owner = (await node.persist(() => node.settings.store.describe(name)))?.owner;
      if (this.isElsewhere(owner)) owners.set(name, owner);
    };
    for (let from = 0; from < names.length; from += READS_AT_ONCE) {
      while (node.yielder.isSpent) await node.yielder.next();
      const reads = names.slice(from, from + READS_AT_ONCE).map(read);
      node.yielder.spend(reads.length * ITEMS_PER_READ);
      await Promise.all(reads);
    }
    return owners;
  }

  private async search(owners: Owners, online: Set<string>): Promise<void> {
    const denied = await this.askOwners(owners, online);
    // A name can pass to another node between the read of its owner and that owner's answer.
    const moved = [...(await this.ownersOf(denied))].filter(([name, owner]) => owner !== owners.get(name));
    await this.askOwners(new Map(moved), online);
  }

  /** Asks all the nodes at once. Adds to `online`, and returns the names that a node said it has no client for. */
  private async askOwners(owners: Owners, online: Set<string>): Promise<string[]> {
    const pages: { owner: string; names: string[] }[] = [];
    const lastPages = new Map<string | undefined, string[]>();
    for (const [name, owner] of owners) {
      let names = lastPages.get(hubIn(owner));
      if (!names || names.length >= NAMES_PER_REQUEST) {
        lastPages.set(hubIn(owner), (names = []));
        pages.push({ owner, names });
      }
      names.push(name);
    }
    const denied: string[] = [];
    const ask = async ({ owner, names }: (typeof pages)[number]): Promise<void> => {
      const hubId = hubIn(owner) as string;
      const answers = takesRequests(owner)
        ? await this.requests.ask(hubId, "online", names)
        : await this.node.persist(() => this.peers.presence.askOlderNode(hubId, names));
      answers?.forEach((isConnected, index) => (isConnected ? online.add(names[index]) : denied.push(names[index])));
    };
    await Promise.all(pages.map(ask));
    return denied;
  }

  /** A node that cannot be asked loses the name. It can then store nothing more, and closes the connection. */
  private async depose(name: string, owner: string): Promise<void> {
    const { node } = this;
    const { store } = node.settings;
    if ((await this.ownersOf([name])).get(name) !== owner) return;
    const request = { claimId: randomId(), owner: ownerLabel(node), idleForMs: 0 };
    const token = (await node.persist(() => store.claim(name, request)))?.token;
    if (token !== undefined) await node.persist(() => store.release(name, token));
  }
}
