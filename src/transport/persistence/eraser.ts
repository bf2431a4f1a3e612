// Deletes a name whose channel has stopped. Each write to the name is fenced by that channel's token, so a later owner
// loses nothing. Each step leaves a state that opens, and the user's identity goes last, so any step can be the last
// before a crash, and the next `erase` still knows whose data is whose.
import { SocketGDError } from "../../protocol/errors.js";
import type { Identity } from "../../protocol/frames.js";
import { pack } from "../../protocol/msgpack.js";
import { OPEN } from "../../protocol/outbox.js";
import { storeError } from "../failures.js";
import { randomId } from "../random.js";
import type { Pending } from "../sending/pending.js";
import type { Erased } from "../types.js";
import { NO_BACKLOG } from "./commit-loop.js";
import { purgeDeadLetters } from "./own-dead-letters.js";
import { decodeMessages, IDENTITY, inIdOrder, readRecords, ROLLED_BACK, userOf } from "./records.js";
import type { IdentityRecord } from "./records.js";
import type { Fence, Mail, Store } from "./store.js";

const MAIL_READ_BYTES = 1024 * 1024;
/** Each round deletes one read of mail. Only a mailbox that fills as fast as it is emptied needs this many. */
const MAX_ROUNDS = 10_000;

/** What the channel knew when it stopped. The token is 0 if it never had the name. */
export interface LastState extends Fence {
  readonly identity: Identity | undefined;
  readonly messages: readonly Pending[];
  readonly distrustsMail: boolean;
}

export class Eraser {
  private token: number;
  private sequence: number;
  private identity: Identity | undefined;
  private distrustsMail: boolean;
  /** Reported once a commit has deleted them, since only then is "no" true for ever. */
  private doomed: Pending[] = [];
  private readonly knownKeys = new Set<string>();
  private erased: Promise<Erased> | undefined;

  constructor(
    private readonly store: Store,
    private readonly name: string,
    last: LastState,
    private readonly report: (message: Pending) => void,
  ) {
    this.token = last.token;
    // The channel's last commit may still be on its way, and must count as a repeat if it comes late.
    this.sequence = last.sequence + 1;
    this.identity = last.identity;
    this.distrustsMail = last.distrustsMail;
    this.#doom(last.messages);
  }

  /** After a failure, the next call goes on from there. */
  run(): Promise<Erased> {
    return (this.erased ??= this.#erase().catch((cause: unknown) => {
      this.erased = undefined;
      throw storeError(cause);
    }));
  }

  async #erase(): Promise<Erased> {
    const { store, name } = this;
    if (this.token === 0) await this.#claim();
    let kept: number | undefined;
    for (let round = 0; round < MAX_ROUNDS; round++) {
      if (!(await this.#empty())) continue;
      if (kept === undefined) {
        // Tables are not fenced, but a letter that was read before a check of the ownership is no later owner's.
        await purgeDeadLetters(store, name, userOf(this.identity), () => this.#readMail(0));
        kept = await this.#adoptLeftovers();
      }
      if (await store.release(name, this.token, true)) return { kept };
    }
    throw new SocketGDError("STORE_UNAVAILABLE", `Mail for "${name}" keeps coming. Stop its sender, then erase again.`);
  }

  async #claim(): Promise<void> {
    const claim = await this.store.claim(this.name, { claimId: randomId(), owner: "erase" });
    if (!claim) throw this.#superseded();
    const state = readRecords(claim.records);
    this.token = claim.token;
    this.identity = state.identity?.[4];
    this.distrustsMail = claim.records.has(ROLLED_BACK);
    this.#doom(inIdOrder(state).flat());
  }

  /** Leaves the records of a new client of the same user, and deletes some mail. Returns whether that was all of it. */
  async #empty(): Promise<boolean> {
    const { store, name, token, identity } = this;
    const read = await this.#readMail(MAIL_READ_BYTES);
    const mail = read === "lost" ? [] : read;
    this.distrustsMail ||= read === "lost";
    const mailed = mail.flatMap(({ bytes }) => decodeMessages(bytes).messages);
    for (const message of mailed) message.exposed ||= this.distrustsMail;
    this.#doom(mailed);

    const records = new Map<string, Uint8Array>();
    if (identity) records.set(IDENTITY, pack([randomId(), randomId(16), null, [], identity] satisfies IdentityRecord));
    if (this.distrustsMail) records.set(ROLLED_BACK, pack(true));
    const takeMail = mail.map(({ id }) => id);
    const commit = { token, sequence: ++this.sequence, records, takeMail, backlog: NO_BACKLOG, replace: true };
    const result = await store.commit(name, commit);
    if (result === "superseded") throw this.#superseded();
    if (result !== "lost") for (const message of this.doomed.splice(0)) this.report(message);
    return result === "committed";
  }

  async #readMail(maxBytes: number): Promise<Mail[] | "lost"> {
    const read = await this.store.readMail(this.name, { token: this.token, sequence: 0 }, maxBytes);
    if (read === "superseded") throw this.#superseded();
    return read;
  }

  /** A message that is no longer open has been reported by the channel. */
  #doom(messages: readonly Pending[]): void {
    for (const message of messages) {
      if (message.state === OPEN && !this.knownKeys.has(message.key)) this.doomed.push(message);
      this.knownKeys.add(message.key);
    }
  }

  async #adoptLeftovers(): Promise<number> {
    try {
      return (await this.store.adoptLeftovers?.(this.name)) ?? 0;
    } catch (cause) {
      // A wrapper that forwards every method seems to have this one even if its store does not.
      if (cause instanceof TypeError) return 0;
      throw cause;
    }
  }

  #superseded(): SocketGDError {
    return new SocketGDError("SUPERSEDED", `Another owner has claimed "${this.name}". Erase it through that one.`);
  }
}
