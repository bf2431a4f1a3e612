import { failure, requireName, SocketGDError, warnOfExtraArguments, watchDeadline } from "../../transport/hosting.js";
import type { Awaitable, EventName, EventsMap, ReplyOf, SendArgs, SendOptions } from "../../transport/hosting.js";
import { audienceIn, labelOf, without, type Audience, type Recipients } from "./audience.js";
import { holderOfRoom } from "./mail-memory.js";
import type { EncodedMessage, Mailer } from "./mailer.js";
import { Members, type MembersHost } from "./members.js";
import { Outcomes, type MemberOutcome } from "./outcomes.js";
import { RoomSend } from "./room-send.js";
import { SlowLane } from "./slow-lane.js";
import { hubClosed, type HubNode } from "../node.js";
import { OpenWork } from "../open-work.js";
import type { RoomAsName } from "../rooms/room-as-name.js";
import type { Rooms } from "../rooms/rooms.js";

/** One peer, online or not, on this node or another. */
export interface PeerAddress<Events extends EventsMap> {
  /** Waits for room in the mailbox, and resolves with the message's key once it is in the store. */
  enqueue<Name extends EventName<Events>>(event: Name, ...args: SendArgs<Events[Name], SendOptions>): Promise<string>;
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
    ...args: SendArgs<Events[Name], SendOptions>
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

export interface AddressesHost extends MembersHost {
  disconnect(name: string): Promise<void>;
  /** Starts when `turn` has resolved. */
  remove(name: string, turn: Promise<unknown>): Promise<number>;
}

/** A send that waits its turn, apart from its body: its promises and their callbacks. */
const WAITING_SEND_BYTES = 2048;
const HELD_NAME_BYTES = 64;
/** The rest of each turn is left for their appends, so that the letters of a large room do not all wait at once. */
const MEMBERS_PER_TURN = 128;
const ITEMS_PER_MEMBER = 1 / 4;

/** What a send is given when all earlier ones have reached the mailer. */
interface Turn extends Recipients {
  /** False once its deadline has failed the call as a whole. */
  readonly isWanted: () => boolean;
  /** Hands the caller its result. This has to come before the first letter. */
  readonly begin: (result: Promise<unknown>) => void;
}

/** Builds addresses. A hub's messages reach each peer in the order of the calls, rooms or not. */
export class Addresses {
  /** The last send that had to wait, for a room's members or behind a send that did. */
  private lastWaiting: Promise<unknown> | undefined;
  private readonly slowLane = new SlowLane();
  private waitingSends = 0;
  private openRemovals = 0;
  private readonly members: Members;
  /** The calls that ask other nodes, or remove a peer. */
  private readonly calls: OpenWork;

  constructor(
    private readonly node: HubNode,
    private readonly mailer: Pick<Mailer, "encode" | "send" | "memory" | "bodies" | "writer">,
    private readonly rooms: Pick<Rooms, "members" | "membersOfAny" | "readInTurn" | "enterRemoval" | "set">,
    private readonly mistakes: Pick<RoomAsName, "mailed">,
    private readonly host: AddressesHost,
  ) {
    this.members = new Members(node, rooms, mailer.writer, host);
    this.calls = new OpenWork(node);
  }

  peer(name: string): Untyped<PeerAddress<EventsMap>> {
    requireName(name);
    return {
      enqueue: (event, data, options, ...extra) => {
        warnOfExtraArguments(this.node, "enqueue", event, extra);
        return this.sendToPeer(name, event, data, options, false);
      },
      emitWithAck: (event, data, options, ...extra) => {
        warnOfExtraArguments(this.node, "emitWithAck", event, extra);
        return this.sendToPeer(name, event, data, options, true);
      },
      isOnline: () => this.beforeClose(() => this.isOnline(name)),
      disconnect: () => this.beforeClose(() => this.host.disconnect(name)),
      remove: () => this.beforeClose(() => this.remove(name)),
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
    const members = (): Promise<string[]> => this.members.of(audience, this.lastWaiting);
    return {
      enqueue: (event, data, options, ...extra) => {
        warnOfExtraArguments(this.node, "enqueue", event, extra);
        return this.sendToGroup(audience, event, data, options, false);
      },
      emitWithAck: (event, data, options, ...extra) => {
        warnOfExtraArguments(this.node, "emitWithAck", event, extra);
        return this.sendToGroup(audience, event, data, options, true);
      },
      members: audience.isOnlineOnly ? () => this.beforeClose(members) : members,
      except: (names) => this.group(without(audience, names)) as GroupAddress<EventsMap>,
      online: () => this.group({ ...audience, isOnlineOnly: true }) as GroupAddress<EventsMap>,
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
      const sent = this.send(name, this.mailer.encode(name, event, data, options, reply));
      this.mistakes.mailed(name);
      return sent;
    } catch (error) {
      return Promise.reject(error as Error);
    }
  }

  send(name: string, message: EncodedMessage): Promise<unknown> {
    const { mailer, slowLane } = this;
    if (!this.lastWaiting && !slowLane.holds(name)) return mailer.send(name, message);
    return this.inTurn(message, name, undefined, ({ isWanted, begin }) => {
      const send = (): void => void (isWanted() && begin(mailer.send(name, message)));
      if (slowLane.holds(name)) this.inSlowLane(message, name, [name], send);
      else send();
    });
  }

  /** Waits until every send so far has reached the mailer. */
  async settled(): Promise<void> {
    await this.lastWaiting;
    await this.slowLane.last;
  }

  /** Gives lookups and removals `closeGraceMs` to end, and lets their callers send what they meant to send next. */
  async finishCalls(): Promise<void> {
    const { node, calls } = this;
    const finish = async (): Promise<void> => {
      while (!calls.isIdle) await calls.finished().then(() => node.nextTurn());
    };
    if (!calls.isIdle) await node.within(node.settings.closeGraceMs, finish());
  }

  /** `close` waits for these calls, since they wait for other nodes. */
  private beforeClose<Result>(call: () => Promise<Result>): Promise<Result> {
    if (this.node.refusesSends) return Promise.reject(hubClosed());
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

  /** It takes its place among the sends, but only those to this name wait for it. */
  private async remove(name: string): Promise<number> {
    const { writer } = this.mailer;
    const { slowLane } = this;
    if (this.openRemovals >= this.node.settings.maxWaitingCalls) {
      throw new SocketGDError("OUTBOX_FULL", "Too many removals are under way. Await some, or raise maxWaitingCalls.");
    }
    this.openRemovals++;
    const place = this.rooms.enterRemoval(name);
    const quiet = new Promise<void>((resolve) => {
      const pause = (): void => resolve(writer.pause(name));
      const earlierSends = this.lastWaiting;
      if (!earlierSends && !slowLane.holds(name)) return pause();
      const turn = Promise.resolve(earlierSends).then(async () => {
        if (slowLane.holds(name)) await slowLane.last;
        pause();
        if (this.lastWaiting === turn) this.lastWaiting = undefined;
      });
      this.lastWaiting = turn;
    });
    try {
      return await this.host.remove(name, Promise.all([place.reached, quiet]));
    } finally {
      this.openRemovals--;
      place.leave();
      writer.resume(name);
    }
  }

  private async sendToGroup(
    audience: Audience,
    event: string,
    data: unknown,
    options: SendOptions | undefined,
    reply: boolean,
  ): Promise<unknown> {
    const room = labelOf(audience);
    const message = this.mailer.encode(room, event, data, options, reply);
    return this.inTurn(message, holderOfRoom(room), audience, (turn) => this.fanOutInLanes(room, message, turn));
  }

  /** The members that the slow lane holds, and those that may yet turn out to be online, get their letters there. */
  private fanOutInLanes(room: string, message: EncodedMessage, turn: Turn): Promise<void> {
    const { slowLane } = this;
    const { members, late, isWanted } = turn;
    const held = slowLane.last ? members.filter((name) => slowLane.holds(name)) : [];
    if (!late && held.length === 0) return this.fanOut(room, message, turn);
    const sendRest = (begin: Turn["begin"]): void =>
      this.inSlowLane(message, holderOfRoom(room), held.concat(late?.undecided ?? []), async () =>
        this.fanOut(room, message, { members: held.concat((await late?.found) ?? []), isWanted, begin }),
      );
    const begin = (first: Promise<unknown>): void =>
      turn.begin(Promise.all([first, new Promise(sendRest)]).then((outcomes) => outcomes.flat()));
    return this.fanOut(room, message, { members: members.filter((name) => !slowLane.holds(name)), isWanted, begin });
  }

  /** The send has been admitted, and goes on counting as one that waits. */
  private inSlowLane({ body }: EncodedMessage, holder: string, names: readonly string[], send: () => unknown): void {
    const { memory } = this.mailer;
    const cost = WAITING_SEND_BYTES + body.length + names.length * HELD_NAME_BYTES;
    this.waitingSends++;
    memory.change(holder, cost);
    this.slowLane.add(names, () => {
      this.waitingSends--;
      memory.change(holder, -cost);
      return send();
    });
  }

  private async fanOut(room: string, message: EncodedMessage, { members, isWanted, begin }: Turn): Promise<void> {
    const { mailer } = this;
    const { yielder } = this.node;
    const { body } = message;
    const roomSend = new RoomSend(mailer.memory, room, body);
    try {
      // A shared body can outlast its last message for a while, and a secret must not.
      if (!message.isSecret && mailer.bodies.isWorthSharing(body, members.length)) {
        roomSend.bodyId = await mailer.bodies.share(body, members, isWanted);
      }
      const { bodyId } = roomSend;
      if (!isWanted()) return members.forEach((name) => bodyId && mailer.bodies.release(bodyId, name));
      const outcomes = new Outcomes(members.length);
      begin(outcomes.all);
      for (const [index, name] of members.entries()) {
        if (yielder.isSpent || index % MEMBERS_PER_TURN === MEMBERS_PER_TURN - 1) await yielder.next();
        yielder.spend(ITEMS_PER_MEMBER);
        outcomes.add(name, mailer.send(name, message, roomSend));
      }
    } finally {
      roomSend.release();
    }
  }

  /** Later sends wait until `send` has returned, or its promise has resolved. */
  private inTurn(
    { event, body, expiresAt, signal }: EncodedMessage,
    holder: string,
    audience: Audience | undefined,
    send: (turn: Turn) => Awaitable<void>,
  ): Promise<unknown> {
    const { clock, maxWaitingCalls } = this.node.settings;
    const { memory } = this.mailer;
    const cost = WAITING_SEND_BYTES + body.length;
    if (this.waitingSends >= maxWaitingCalls || !memory.admits(holder, cost)) {
      throw failure("OUTBOX_FULL", { event, delivered: "no" });
    }
    this.waitingSends++;
    memory.change(holder, cost);
    return new Promise((resolve, reject) => {
      let givenUp = false;
      const stopDeadline = watchDeadline(clock, expiresAt, signal, (code, cause) => {
        givenUp = true;
        stopDeadline?.();
        reject(failure(code, { event, delivered: "no", cause }));
      });
      // From here on each letter watches the deadline, since some may be delivered.
      const begin = (result: Promise<unknown>): void => (stopDeadline?.(), resolve(result));
      const start = ([recipients]: [Recipients, unknown]): Awaitable<void> => {
        memory.change(holder, -cost);
        return givenUp ? undefined : send({ ...recipients, isWanted: () => !givenUp, begin });
      };
      const lookupFailed = (error: Error): void => (memory.change(holder, -cost), stopDeadline?.(), reject(error));
      const recipients = audience ? this.members.recipients(audience, this.lastWaiting) : { members: [] };
      const sent = Promise.all([recipients, this.lastWaiting]).then(start, lookupFailed);
      // A failed lookup must not let later sends overtake earlier ones.
      const turn = Promise.all([this.lastWaiting, sent]).then(() => {
        this.waitingSends--;
        if (this.lastWaiting === turn) this.lastWaiting = undefined;
      });
      this.lastWaiting = turn;
    });
  }
}
