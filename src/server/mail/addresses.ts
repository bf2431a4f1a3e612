import { failure, requireName, watchDeadline } from "../../transport/hosting.js";
import type { EventName, EventsMap, ReplyOf, SendArgs, SendOptions, SocketGDError } from "../../transport/hosting.js";
import type { EncodedMessage, Mailer } from "./mailer.js";
import type { HubNode } from "../node.js";
import type { Rooms } from "../rooms/rooms.js";

/** One peer, online or not, on this node or another. */
export interface PeerAddress<Events extends EventsMap> {
  /** Waits for room in the mailbox, and resolves with the message's key once it is in the store. */
  enqueue<Name extends EventName<Events>>(event: Name, ...args: SendArgs<Events[Name], SendOptions>): Promise<string>;
  emitWithAck<Name extends EventName<Events>>(
    event: Name,
    ...args: SendArgs<Events[Name], SendOptions>
  ): Promise<ReplyOf<Events[Name]>>;
}

export type MemberOutcome<Value> =
  | { readonly name: string; readonly status: "fulfilled"; readonly value: Value }
  | { readonly name: string; readonly status: "rejected"; readonly reason: SocketGDError };

export interface RoomAddress<Events extends EventsMap> {
  /** Resolves once every member's message is stored. A member whose mailbox is full fails, and holds nobody up. */
  enqueue<Name extends EventName<Events>>(
    event: Name,
    ...args: SendArgs<Events[Name], SendOptions>
  ): Promise<MemberOutcome<string>[]>;
  /** Resolves once every member has answered or failed. Set `ttlMs`, or it waits for those that are offline. */
  emitWithAck<Name extends EventName<Events>>(
    event: Name,
    ...args: SendArgs<Events[Name], SendOptions>
  ): Promise<MemberOutcome<ReplyOf<Events[Name]>>[]>;
  members(): Promise<string[]>;
  add(name: string): Promise<void>;
  remove(name: string): Promise<void>;
}

type Send = (event: string, data?: unknown, options?: SendOptions) => Promise<unknown>;

/** Builds addresses. A hub's messages reach each peer in the order of the calls, rooms or not. */
export class Addresses {
  /** The last send that had to wait, for a room's members or behind a send that did. */
  private lastWaiting: Promise<unknown> | undefined;
  private waitingSends = 0;

  constructor(
    private readonly node: HubNode,
    private readonly mailer: Pick<Mailer, "encode" | "send">,
    private readonly rooms: Pick<Rooms, "members" | "set">,
  ) {}

  peer(name: string): { enqueue: Send; emitWithAck: Send } {
    requireName(name);
    return {
      enqueue: (event, data, options) => this.sendToPeer(name, event, data, options, false),
      emitWithAck: (event, data, options) => this.sendToPeer(name, event, data, options, true),
    };
  }

  room(room: string): Omit<RoomAddress<EventsMap>, "enqueue" | "emitWithAck"> & { enqueue: Send; emitWithAck: Send } {
    requireName(room, "room");
    return {
      enqueue: (event, data, options) => this.sendToRoom(room, event, data, options, false),
      emitWithAck: (event, data, options) => this.sendToRoom(room, event, data, options, true),
      members: () => this.rooms.members(room),
      add: (name) => this.rooms.set(room, name, true),
      remove: (name) => this.rooms.set(room, name, false),
    };
  }

  sendToPeer(
    name: string,
    event: string,
    data: unknown,
    options: SendOptions | undefined,
    reply: boolean,
  ): Promise<unknown> {
    try {
      return this.send(name, this.mailer.encode(name, event, data, options, reply));
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  send(name: string, message: EncodedMessage): Promise<unknown> {
    if (!this.lastWaiting) return this.mailer.send(name, message);
    return this.inTurn(message, undefined, () => this.mailer.send(name, message));
  }

  /** Waits until every send so far has reached the mailer. */
  async settled(): Promise<void> {
    await this.lastWaiting;
  }

  private async sendToRoom(
    room: string,
    event: string,
    data: unknown,
    options: SendOptions | undefined,
    reply: boolean,
  ): Promise<MemberOutcome<unknown>[]> {
    const message = this.mailer.encode(room, event, data, options, reply);
    const outcomeOf = (name: string): Promise<MemberOutcome<unknown>> =>
      this.mailer.send(name, message, true).then(
        (value) => ({ name, status: "fulfilled", value }),
        (reason: SocketGDError) => ({ name, status: "rejected", reason }),
      );
    return this.inTurn(message, room, (members) => Promise.all(members.map(outcomeOf)));
  }

  private inTurn<Result>(
    { event, expiresAt, signal }: EncodedMessage,
    room: string | undefined,
    send: (members: string[]) => Promise<Result>,
  ): Promise<Result> {
    const { clock, maxWaitingCalls } = this.node.settings;
    if (this.waitingSends >= maxWaitingCalls) throw failure("OUTBOX_FULL", { event, delivered: "no" });
    this.waitingSends++;
    return new Promise((resolve, reject) => {
      let givenUp = false;
      const stopDeadline = watchDeadline(clock, expiresAt, signal, (code, cause) => {
        givenUp = true;
        reject(failure(code, { event, delivered: "no", cause }));
      });
      const sent = Promise.all([room === undefined ? [] : this.rooms.members(room), this.lastWaiting])
        .then(([members]) => void (givenUp || resolve(send(members))), reject)
        .finally(stopDeadline);
      // A failed lookup must not let later sends overtake earlier ones.
      const turn = Promise.all([this.lastWaiting, sent]).then(() => {
        this.waitingSends--;
        if (this.lastWaiting === turn) this.lastWaiting = undefined;
      });
      this.lastWaiting = turn;
    });
  }
}
