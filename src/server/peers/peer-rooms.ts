import { SocketGDError } from "../../transport/hosting.js";
import type { Rooms } from "../rooms/rooms.js";

/** The rooms of one peer object. A join by a removed one would outlast the removal, and bring its name back by mail. */
export class PeerRooms implements Pick<Rooms, "set" | "of"> {
  constructor(
    private readonly rooms: Pick<Rooms, "set" | "of" | "isBeingRemoved">,
    private readonly peer: { readonly isRemoved: boolean },
  ) {}

  set(room: string, name: string, member: boolean): Promise<void> {
    const { rooms, peer } = this;
    if (!member || !(peer.isRemoved || rooms.isBeingRemoved(name))) return rooms.set(room, name, member);
    const text = "remove() was called for this peer, so it joins no room. Join when its client is back.";
    const refusal = Promise.reject(new SocketGDError("PEER_REMOVED", text));
    // A join is safe to leave unawaited.
    refusal.catch(() => undefined);
    return refusal;
  }

  of(name: string): Promise<string[]> {
    return this.rooms.of(name);
  }
}
