import { invalidArgument, SocketGD } from "../../transport/hosting.js";
import type { DefaultEventsMap, Erased, EventName, EventsMap, SendArgs, SocketLike } from "../../transport/hosting.js";
import { hasTransaction, type EnqueueOptions, type TransactionSends } from "../mail/transaction-sends.js";
import type { Rooms } from "../rooms/rooms.js";

/** One client of a hub, across all its connections to this node. */
export class Peer<
  ListenEvents extends EventsMap = DefaultEventsMap,
  EmitEvents extends EventsMap = ListenEvents,
  // eslint-disable-next-line @typescript-eslint/no-explicit-any -- as in SocketGD
  Socket = any,
> extends SocketGD<ListenEvents, EmitEvents, Socket> {
  readonly #rooms: Pick<Rooms, "set" | "of">;
  readonly #inTransaction: Pick<TransactionSends, "toPeer">;

  /** Only a hub makes peers. */
  constructor(options: never, rooms: never, inTransaction: never) {
    super(null, options);
    this.#rooms = rooms;
    this.#inTransaction = inTransaction;
  }

  override enqueue<Name extends EventName<EmitEvents>>(
    event: Name,
    ...args: SendArgs<EmitEvents[Name], EnqueueOptions>
  ): Promise<string> {
    const [data, options] = args;
    if (!hasTransaction(options)) return super.enqueue(event, ...args);
    return this.#inTransaction.toPeer(this.name, event, data, options);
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
