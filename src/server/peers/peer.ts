import { invalidArgument, SocketGD } from "../../transport/hosting.js";
import type { DefaultEventsMap, EventsMap, SocketLike } from "../../transport/hosting.js";
import type { Rooms } from "../rooms/rooms.js";

/** One client of a hub, across all its connections to this node. */
export class Peer<
  ListenEvents extends EventsMap = DefaultEventsMap,
  EmitEvents extends EventsMap = ListenEvents,
> extends SocketGD<ListenEvents, EmitEvents> {
  readonly #rooms: Pick<Rooms, "set" | "of">;

  /** Only a hub makes peers. */
  constructor(options: never, rooms: never) {
    super(null, options);
    this.#rooms = rooms;
  }

  override setSocket(socket?: SocketLike | null): this {
    if (socket) throw invalidArgument("A hub sets its peers' sockets itself. Leave setSocket out.");
    return super.setSocket(socket);
  }

  /** Lasts until `leave`, or until the peer expires. A later send to the room from this hub sees it, awaited or not. */
  join(room: string): Promise<void> {
    return this.#rooms.set(room, this.name, true);
  }

  leave(room: string): Promise<void> {
    return this.#rooms.set(room, this.name, false);
  }

  rooms(): Promise<string[]> {
    return this.#rooms.of(this.name);
  }
}
