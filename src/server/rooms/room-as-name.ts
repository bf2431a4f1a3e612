// In socket.io `to` and `in` are the same. Here `to(room)` mails a peer of that name, so the hub warns of it, once.
// The store is asked only about a name that this hub has seen as a room, and about the first few names that it mails.
import { SocketGDError } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";
import { membersTable } from "./membership.js";

const MAX_KNOWN_ROOMS = 1000;
const SAMPLED_NAMES = 16;

export class RoomAsName {
  private readonly knownRooms = new Set<string>();
  private readonly sampled = new Set<string>();
  private hasWarned = false;

  constructor(
    private readonly node: HubNode,
    private readonly isLoaded: (name: string) => boolean,
  ) {}

  joined(room: string, name: string): void {
    if (room !== name && !this.hasWarned && this.knownRooms.size < MAX_KNOWN_ROOMS) this.knownRooms.add(room);
  }

  mailed(name: string): void {
    const { node, sampled } = this;
    const isRoom = this.knownRooms.delete(name);
    if (!isRoom && (sampled.size >= SAMPLED_NAMES || sampled.has(name))) return;
    if (this.hasWarned || this.isLoaded(name)) return;
    if (!isRoom) sampled.add(name);
    node.work.add(this.check(name, isRoom));
  }

  private async check(name: string, isRoom: boolean): Promise<void> {
    const { store } = this.node.settings;
    if (!isRoom && (await store.countRows(membersTable(name))) === 0) return;
    // A room may be named after a peer, which has an owner or records once it has connected.
    if ((await store.describe(name))?.owner !== undefined || (await store.peek(name)).records.size > 0) return;
    if (this.hasWarned) return;
    this.hasWarned = true;
    this.knownRooms.clear();
    const quoted = JSON.stringify(name);
    const text = `hub.to(${quoted}) mails one peer of that name, and none has connected. For the room, use hub.in(${quoted}).`;
    this.node.raise("warning", new SocketGDError("ROOM_AS_NAME", text), name);
  }
}
