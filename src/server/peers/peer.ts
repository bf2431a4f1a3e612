import { invalidArgument, SocketGD } from "../../transport/hosting.js";
import type { DefaultEventsMap, Erased, EventsMap, SocketLike } from "../../transport/hosting.js";
import type { Rooms } from "../rooms/rooms.js";

/** One client of a hub, across all its connections to this node. */
export class Peer<
  ListenEvents extends EventsMap = DefaultEventsMap,
  EmitEvents extends EventsMap = ListenEvents,
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in SocketGD
  Socket = any,
> extends SocketGD<ListenEvents, EmitEvents, Socket> {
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

  /** A peer also has rooms and mail, which only its hub can delete. */
  override erase(): Promise<Erased> {
    return Promise.reject(invalidArgument("To delete a peer's data, call hub.to(peer.name).remove()."));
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
