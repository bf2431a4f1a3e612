import { SocketGD } from "../transport/socketgd.js";
import type { DefaultEventsMap, EventsMap } from "../transport/types.js";
import type { PeerChannel } from "./peer-channel.js";

/** One client of a hub, across all its connections to this node. */
export class Peer<
  ListenEvents extends EventsMap = DefaultEventsMap,
  EmitEvents extends EventsMap = ListenEvents,
> extends SocketGD<ListenEvents, EmitEvents> {
  readonly #channel: PeerChannel;

  /** Only a hub makes peers. */
  constructor(channel: never) {
    super(null, channel);
    this.#channel = channel;
  }

  /** Lasts until `leave`, or until the peer expires. A later send to the room from this hub sees it, awaited or not. */
  join(room: string): Promise<void> {
    return this.#channel.host.rooms.set(room, this.name, true);
  }

  leave(room: string): Promise<void> {
    return this.#channel.host.rooms.set(room, this.name, false);
  }

  rooms(): Promise<string[]> {
    return this.#channel.host.rooms.of(this.name);
  }
}
