// The objects that `hub.to`, `hub.in` and `hub.all` return.
import { requireName, SocketGDError, warnOfExtraArguments } from "../../transport/hosting.js";
import type { EventName, EventsMap, ReplyOf, SendArgs, SendOptions } from "../../transport/hosting.js";
import { audienceIn, without, type Audience } from "./audience.js";
import type { Mailer } from "./mailer.js";
import type { MembersHost } from "./members.js";
import type { MemberOutcome } from "./outcomes.js";
import type { SendOrder } from "./send-order.js";
import { hasTransaction, type EnqueueOptions, type TransactionSends } from "./transaction-sends.js";
import { hubClosed, type HubNode } from "../node.js";
import { OpenWork } from "../open-work.js";
import type { RoomAsName } from "../rooms/room-as-name.js";
import type { Rooms } from "../rooms/rooms.js";

/** One peer, online or not, on this node or another. */
export interface PeerAddress<Events extends EventsMap> {
  /** Waits for room in the mailbox, and resolves with the message's key once it is in the store. */
  enqueue<Name extends EventName<Events>>(
    event: Name,
    ...args: SendArgs<Events[Name], EnqueueOptions>
  ): Promise<string>;
  emitWithAck<Name extends EventName<Events>>(
    event: Name,
    ...args: SendArgs<Events[Name], SendOptions>
  ): Promise<ReplyOf<Events[Name]>>;
  /** Whether it has a client on any node. A node that does not answer within `probeTimeoutMs` counts as having none. */
  isOnline(): Promise<boolean>;
  /** Closes its connection, on whichever node. The client reconnects, and is identified again. */
  disconnect(): Promise<void>;
  /**
   * Deletes its mail, state, rooms and dead letters, and closes its connection. Each message that waited is reported as
   * `PEER_REMOVED`. Resolves with how many of those were stored or held by the peer.
   */
  remove(): Promise<number>;
}

/** Many peers. Who they are is worked out at each call. */
export interface GroupAddress<Events extends EventsMap> {
  /** Resolves once every member's message is stored. A member whose mailbox is full fails, and holds nobody up. */
  enqueue<Name extends EventName<Events>>(
    event: Name,
    ...args: SendArgs<Events[Name], EnqueueOptions>
  ): Promise<MemberOutcome<string>[]>;
  /** Resolves once every member has answered or failed. Set `ttlMs`, or it waits for those that are offline. */
  emitWithAck<Name extends EventName<Events>>(
    event: Name,
    ...args: SendArgs<Events[Name], SendOptions>
  ): Promise<MemberOutcome<ReplyOf<Events[Name]>>[]>;
  members(): Promise<string[]>;
  /** The same without this name, or these. */
  except(names: string | Iterable<string>): GroupAddress<Events>;
  /** Only those that are connected to some node at the time of the call. */
  online(): GroupAddress<Events>;
}

export interface RoomAddress<Events extends EventsMap> extends GroupAddress<Events> {
  add(name: string): Promise<void>;
  remove(name: string): Promise<void>;
}

type Send = (event: string, data?: unknown, options?: SendOptions, ...extra: unknown[]) => Promise<unknown>;
type Untyped<Address> = Omit<Address, "enqueue" | "emitWithAck"> & { enqueue: Send; emitWithAck: Send };

export interface AddressesHost extends Pick<MembersHost, "online"> {
  disconnect(name: string): Promise<void>;
}

export class Addresses {
  /** The calls that ask other nodes, or remove a peer. */
  private readonly calls: OpenWork;

  constructor(
    private readonly node: HubNode,
    private readonly mailer: Pick<Mailer, "encode">,
    private readonly order: Pick<SendOrder, "send" | "sendToGroup" | "membersOf" | "remove">,
    private readonly inTransaction: TransactionSends,
    private readonly rooms: Pick<Rooms, "readInTurn" | "set">,
    private readonly mistakes: Pick<RoomAsName, "mailed">,
    private readonly host: AddressesHost,
  ) {
    this.calls = new OpenWork(node);
  }

  peer(name: string): Untyped<PeerAddress<EventsMap>> {
    requireName(name);
    return {
      enqueue: (event, data, options, ...extra) => {
        warnOfExtraArguments(this.node, "enqueue", event, extra);
        if (!hasTransaction(options)) return this.sendToPeer(name, event, data, options, false);
        this.mistakes.mailed(name);
        return this.inTransaction.toPeer(name, event, data, options);
      },
      emitWithAck: (event, data, options, ...extra) => {
        warnOfExtraArguments(this.node, "emitWithAck", event, extra);
        return this.sendToPeer(name, event, data, options, true);
      },
      isOnline: () => this.beforeClose(() => this.isOnline(name)),
      disconnect: () => this.beforeClose(() => this.host.disconnect(name)),
      remove: () => this.beforeClose(() => this.order.remove(name)),
    };
  }

  room(room: string): Untyped<RoomAddress<EventsMap>> {
    return {
      ...this.group(audienceIn(requireName(room, "room"))),
      add: (name) => this.rooms.set(room, name, true),
      remove: (name) => this.rooms.set(room, name, false),
    };
  }

  group(audience: Audience): Untyped<GroupAddress<EventsMap>> {
    const members = (): Promise<string[]> => this.order.membersOf(audience);
    return {
      enqueue: (event, data, options, ...extra) => {
        warnOfExtraArguments(this.node, "enqueue", event, extra);
        if (hasTransaction(options)) return this.inTransaction.toGroup(audience, event, data, options);
        return this.order.sendToGroup(audience, event, data, options, false);
      },
      emitWithAck: (event, data, options, ...extra) => {
        warnOfExtraArguments(this.node, "emitWithAck", event, extra);
        return this.order.sendToGroup(audience, event, data, options, true);
      },
      members: audience.isOnlineOnly ? () => this.beforeClose(members) : members,
      except: (names) => this.group(without(audience, names)) as GroupAddress<EventsMap>,
      online: () => this.group({ ...audience, isOnlineOnly: true }) as GroupAddress<EventsMap>,
    };
  }

  /** Gives lookups and removals `closeGraceMs` to end, and lets their callers send what they meant to send next. */
  async finishCalls(): Promise<void> {
    const { node, calls } = this;
    const finish = async (): Promise<void> => {
      while (!calls.isIdle) await calls.finished().then(() => node.nextTurn());
    };
    if (!calls.isIdle) await node.within(node.settings.closeGraceMs, finish());
  }

  private sendToPeer(
    name: string,
    event: string,
    data: unknown,
    options: SendOptions | undefined,
    reply: boolean,
  ): Promise<unknown> {
    try {
      const sent = this.order.send(name, this.mailer.encode(name, event, data, options, reply));
      this.mistakes.mailed(name);
      return sent;
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  /** `close` waits for these calls, since they wait for other nodes. */
  private beforeClose<Result>(call: () => Promise<Result>): Promise<Result> {
    if (this.node.refusesSends) return Promise.reject(hubClosed());
    if (this.calls.count >= this.node.settings.maxWaitingCalls) {
      const text = "Too many lookups and removals are under way. Await some, or raise maxWaitingCalls.";
      return Promise.reject(new SocketGDError("OUTBOX_FULL", text));
    }
    const result = call();
    const ended = Promise.allSettled([result]);
    this.calls.add(ended);
    this.node.work.add(ended);
    return result;
  }

  private async isOnline(name: string): Promise<boolean> {
    const unlessRemoved = await this.rooms.readInTurn([], () => Promise.resolve([name]));
    return (await this.host.online(unlessRemoved)).length > 0;
  }
}
