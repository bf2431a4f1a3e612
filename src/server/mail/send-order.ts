// A hub's messages reach each peer in the order of the calls, to a group or not, and a removal has a place among them.
import { failure, watchDeadline, type Awaitable, type SendOptions } from "../../transport/hosting.js";
import { labelOf, type Audience, type Recipients } from "./audience.js";
import { holderOfRoom } from "./mail-memory.js";
import type { EncodedMessage, Mailer } from "./mailer.js";
import { Members, type MembersHost } from "./members.js";
import { Outcomes } from "./outcomes.js";
import { RoomSend } from "./room-send.js";
import { SlowLane } from "./slow-lane.js";
import type { HubNode } from "../node.js";
import type { Rooms } from "../rooms/rooms.js";

export interface SendOrderHost extends MembersHost {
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

export class SendOrder {
  /** The last send that had to wait, for a room's members or behind a send that did. */
  private lastWaiting: Promise<unknown> | undefined;
  private readonly slowLane = new SlowLane();
  private waitingSends = 0;
  private readonly members: Members;

  constructor(
    private readonly node: HubNode,
    private readonly mailer: Pick<Mailer, "encode" | "send" | "memory" | "bodies" | "writer">,
    private readonly rooms: Pick<Rooms, "members" | "membersOfAny" | "readInTurn" | "enterRemoval">,
    private readonly host: SendOrderHost,
  ) {
    this.members = new Members(node, rooms, mailer.writer, host);
  }

  membersOf(audience: Audience): Promise<string[]> {
    return this.members.of(audience, this.lastWaiting);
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

  /** It takes its place among the sends, but only those to this name wait for it. */
  async remove(name: string): Promise<number> {
    const { writer } = this.mailer;
    const { slowLane } = this;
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
      place.leave();
      writer.resume(name);
    }
  }

  async sendToGroup(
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
