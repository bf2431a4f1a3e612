// The dead letters of one name. All names share a table, in order of age, so each call reads through that table.
import { SocketGDError } from "../../protocol/errors.js";
import { unbundle } from "../../protocol/decode.js";
import { storeError } from "../failures.js";
import { requirePage } from "../options.js";
import type { PartHost } from "../part.js";
import { Pending } from "../sending/pending.js";
import type { Sender } from "../sending/sender.js";
import type { DeadLetter, DeadLetters, Page } from "../types.js";
import {
  DEAD_LETTERS,
  deadLetterId,
  findDeadLetter,
  openDeadLetter,
  requireResendable,
  type DeadLetterHeader,
} from "./dead-letters.js";
import type { Row, Store } from "./store.js";

const SCAN_ROWS = 100;
const SCAN_BYTES = 1024 * 1024;

export interface OwnDeadLettersHost extends Pick<PartHost, "name" | "settings" | "ending"> {
  readonly sender: Pick<Sender, "openMessages" | "readmit">;
  readonly owner?: object;
}

export interface LetterSource {
  /** Who a hub takes this client for. */
  readonly user: string | undefined;
  untilLettersWritten(): Promise<void>;
  untilStored(message: Pending): Promise<void>;
}

function isOwn({ value }: Row, name: string, user: string | undefined): boolean {
  const { header } = unbundle<DeadLetterHeader>(value);
  return header[0] === name && (header[6] ?? user) === user;
}

/** The name's letters, apart from another user's, a few at a time. */
async function* scan(store: Store, name: string, user: string | undefined, after?: string): AsyncGenerator<Row[]> {
  for (;;) {
    const rows = await store.scanRows(DEAD_LETTERS, { after, limit: SCAN_ROWS, maxBytes: SCAN_BYTES });
    if (rows.length === 0) return;
    after = rows[rows.length - 1].key;
    yield rows.filter((row) => row.key.endsWith(`:${name}`) && isOwn(row, name, user));
  }
}

/** `approve` runs between reading some letters and removing them, and throws to keep them. */
export async function purgeDeadLetters(
  store: Store,
  name: string,
  user: string | undefined,
  approve?: () => Promise<unknown>,
): Promise<number> {
  let removed = 0;
  for await (const rows of scan(store, name, user)) {
    if (rows.length === 0) continue;
    await approve?.();
    const removals = rows.map(({ key }) => ({ key, value: null }));
    await store.writeRows(DEAD_LETTERS, removals);
    removed += rows.length;
  }
  return removed;
}

export class OwnDeadLetters implements DeadLetters {
  constructor(
    private readonly host: OwnDeadLettersHost,
    private readonly store: Store,
    private readonly source: LetterSource,
  ) {}

  async list(page: Page = {}): Promise<DeadLetter[]> {
    const { after, limit } = requirePage(page);
    return this.#run(async () => {
      const found: Row[] = [];
      for await (const rows of this.#scan(after)) if (found.push(...rows) >= limit) break;
      return found.slice(0, limit).map((row) => openDeadLetter(row).letter);
    });
  }

  count(): Promise<number> {
    return this.#run(async () => {
      let count = 0;
      for await (const rows of this.#scan()) count += rows.length;
      return count;
    });
  }

  /** The letter goes only once the store has the message, so that a crash in between leaves both and never neither. */
  resend(id: string): Promise<boolean> {
    return this.#run(async () => {
      const row = await findDeadLetter(this.store, id);
      if (!row || !this.#isOwn(row)) return false;
      await this.source.untilStored(this.#pendingCopyOf(row));
      await this.store.writeRows(DEAD_LETTERS, [{ key: id, value: null, expect: row.value }]);
      return true;
    });
  }

  remove(id: string): Promise<boolean> {
    return this.#run(async () => {
      const row = await findDeadLetter(this.store, id);
      return !!row && this.#isOwn(row) && this.store.writeRows(DEAD_LETTERS, [{ key: id, value: null }]);
    });
  }

  purge(): Promise<number> {
    return this.#run(() => purgeDeadLetters(this.store, this.host.name, this.source.user));
  }

  #isOwn(row: Row): boolean {
    return isOwn(row, this.host.name, this.source.user);
  }

  #scan(after?: string): AsyncGenerator<Row[]> {
    return scan(this.store, this.host.name, this.source.user, after);
  }

  async #run<Result>(task: () => Promise<Result>): Promise<Result> {
    await this.source.untilLettersWritten();
    return task().catch((cause: unknown) => Promise.reject(storeError(cause)));
  }

  #pendingCopyOf(row: Row): Pending {
    const { name, ending, owner, sender, settings } = this.host;
    const { letter, body } = openDeadLetter(row);
    requireResendable(letter);
    if (letter.code === "IDENTITY_CHANGED") {
      throw new SocketGDError(letter.code, "This message may be another user's. Remove it, or send it afresh.");
    }
    if (ending) {
      const advice = owner ? "Call hub.deadLetters.resend(id)" : "Resend it through a new one";
      throw new SocketGDError(ending.code, `This SocketGD has stopped. ${advice}.`);
    }
    // An earlier resend may have got this far. A copy that would fail under the letter's own id is no safe heir.
    const isHeir = (other: Pending): boolean => other.key === letter.key && deadLetterId(other, name) !== row.key;
    const heir = sender.openMessages().find(isHeir);
    if (heir) return heir;
    const [origin, serial] = letter.key.split(":");
    const copy = new Pending(origin, Number(serial), body);
    // Whatever the letter says, an earlier resend of it may have arrived.
    copy.exposed = copy.redelivered = true;
    copy.acceptedAt = Math.max(settings.clock.now(), parseInt(row.key) + 1);
    sender.readmit(copy);
    return copy;
  }
}
