import {
  DEAD_LETTERS,
  decodeBody,
  invalidArgument,
  isSecret,
  requireLimit,
  requireOptions,
  SocketGDError,
  unbundle,
} from "../../transport/hosting.js";
import type {
  DeadLetterHeader,
  Delivered,
  ErrorCode,
  Headers,
  MessageBody,
  Row,
  Store,
} from "../../transport/hosting.js";
import { Letter } from "./letter.js";
import type { Mailer } from "./mailer.js";
import { hubClosed, type HubNode } from "../node.js";
import { removal } from "./replies.js";
import { PROVISIONAL_REASON } from "./withdrawal.js";

const DEFAULT_PAGE = 100;
const MAX_PAGE = 10_000;
const MAX_ID_LENGTH = 512;
/** How long `list` waits for a withdrawal to correct or remove its provisional letter. */
const CORRECTION_MS = 1000;
const CORRECTION_POLL_MS = 20;

export const NOT_RESENDABLE = {
  secret: "A secret message's payload was not kept. Send it afresh.",
  lost: "The store lost this message's payload. Send it afresh.",
  received: "The peer sent this one. Handle its data, then remove it.",
};

function notResendable(reason: keyof typeof NOT_RESENDABLE): SocketGDError {
  return new SocketGDError("INVALID_ARGUMENT", NOT_RESENDABLE[reason], { cause: { reason } });
}

export interface DeadLetter {
  readonly id: string;
  /** The peer that it was for. */
  readonly name: string;
  readonly key: string;
  readonly event: string;
  /** Undefined for a secret message, whose payload is not kept, and with the code `STATE_LOST`. */
  readonly data: unknown;
  readonly headers: Readonly<Headers>;
  readonly code: ErrorCode;
  readonly reason: string;
  readonly delivered: Delivered;
  readonly failedAt: Date;
}

/** Messages that failed while no caller was waiting. The oldest make way at `maxDeadLetters`. */
export interface DeadLetters {
  /** Oldest first. For the next page, pass the last `id` as `after`. */
  list(page?: { after?: string; limit?: number }): Promise<DeadLetter[]>;
  count(): Promise<number>;
  /** Mails it again with its first key, flagged `redelivered`, and removes it. False if there is no such letter. */
  resend(id: string): Promise<boolean>;
  remove(id: string): Promise<boolean>;
  /** Removes all of them, and returns how many. */
  purge(): Promise<number>;
}

function open({ key: id, value }: Row): { letter: DeadLetter; body: Uint8Array } {
  const { header, bodies } = unbundle<DeadLetterHeader>(value);
  const [name, key, code, reason, delivered, at] = header;
  const [event, data, headers = {}] = decodeBody<MessageBody>(bodies[0]);
  const letter = { id, name, key, event, data, headers, code, reason, delivered, failedAt: new Date(at) };
  return { letter, body: bodies[0] };
}

async function find(store: Store, id: string): Promise<Row | undefined> {
  if (typeof id !== "string" || !id || id.length > MAX_ID_LENGTH) throw invalidArgument("Pass a dead letter's id.");
  const [value] = await store.getRows(DEAD_LETTERS, [id]);
  return value && { key: id, value };
}

export function deadLettersOf(node: HubNode, mailer: Pick<Mailer, "post">): DeadLetters {
  const { store, clock } = node.settings;
  const isBeingCorrected = ({ reason, failedAt }: DeadLetter): boolean =>
    reason === PROVISIONAL_REASON && Math.abs(clock.now() - failedAt.getTime()) < CORRECTION_MS;
  return {
    async list(page = {}) {
      requireOptions(page, ["after", "limit"]);
      const limit = requireLimit("limit", page.limit ?? DEFAULT_PAGE, MAX_PAGE);
      for (let waitedMs = 0; ; waitedMs += CORRECTION_POLL_MS) {
        const rows = await store.scanRows(DEAD_LETTERS, { after: page.after, limit });
        const letters = rows.map((row) => open(row).letter);
        if (waitedMs >= CORRECTION_MS || node.refusesSends || !letters.some(isBeingCorrected)) return letters;
        await node.sleep(CORRECTION_POLL_MS);
      }
    },

    count: async () => store.countRows(DEAD_LETTERS),

    async resend(id) {
      const row = await find(store, id);
      if (!row) return false;
      const { letter, body } = open(row);
      if (isSecret(letter.headers)) throw notResendable("secret");
      if (letter.code === "NO_LISTENER") throw notResendable("received");
      if (letter.code === "STATE_LOST") throw notResendable("lost");
      if (node.refusesSends) throw hubClosed();
      const [origin, serial] = letter.key.split(":");
      const again = new Letter(letter.name, letter.event, origin, Number(serial), body);
      again.redelivered = true;
      await mailer.post(again);
      // If it has failed again already, under the same id, that failure stays.
      await store.writeRows(DEAD_LETTERS, [{ ...removal(id), expect: row.value }]);
      return true;
    },

    async remove(id) {
      return (await find(store, id)) !== undefined && store.writeRows(DEAD_LETTERS, [removal(id)]);
    },

    async purge() {
      for (let removed = 0; ;) {
        const rows = await store.scanRows(DEAD_LETTERS, { limit: DEFAULT_PAGE });
        if (rows.length > 0)
          await store.writeRows(
            DEAD_LETTERS,
            rows.map(({ key }) => removal(key)),
          );
        removed += rows.length;
        if (rows.length < DEFAULT_PAGE) return removed;
      }
    },
  };
}
