import {
  DEAD_LETTERS,
  findDeadLetter,
  openDeadLetter,
  requirePage,
  requireResendable,
} from "../../transport/hosting.js";
import type { DeadLetter, DeadLetters } from "../../transport/hosting.js";
import { Letter } from "./letter.js";
import type { Mailer } from "./mailer.js";
import { hubClosed, type HubNode } from "../node.js";
import { removal } from "./replies.js";
import { PROVISIONAL_REASON } from "./withdrawal.js";

export { NOT_RESENDABLE } from "../../transport/hosting.js";
export type { DeadLetter, DeadLetters };

const PURGE_ROWS = 100;
/** How long `list` waits for a withdrawal to correct or remove its provisional letter. */
const CORRECTION_MS = 1000;
const CORRECTION_POLL_MS = 20;

export function deadLettersOf(node: HubNode, mailer: Pick<Mailer, "post">): DeadLetters {
  const { store, clock } = node.settings;
  const isBeingCorrected = ({ reason, failedAt }: DeadLetter): boolean =>
    reason === PROVISIONAL_REASON && Math.abs(clock.now() - failedAt.getTime()) < CORRECTION_MS;
  return {
    async list(page = {}) {
      const { after, limit } = requirePage(page);
      for (let waitedMs = 0; ; waitedMs += CORRECTION_POLL_MS) {
        const rows = await store.scanRows(DEAD_LETTERS, { after, limit });
        const letters = rows.map((row) => openDeadLetter(row).letter);
        if (waitedMs >= CORRECTION_MS || node.refusesSends || !letters.some(isBeingCorrected)) return letters;
        await node.sleep(CORRECTION_POLL_MS);
      }
    },

    count: async () => store.countRows(DEAD_LETTERS),

    async resend(id) {
      const row = await findDeadLetter(store, id);
      if (!row) return false;
      const { letter, body } = openDeadLetter(row);
      requireResendable(letter);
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
      return (await findDeadLetter(store, id)) !== undefined && store.writeRows(DEAD_LETTERS, [removal(id)]);
    },

    async purge() {
      for (let removed = 0; ;) {
        const rows = await store.scanRows(DEAD_LETTERS, { limit: PURGE_ROWS });
        if (rows.length > 0)
          await store.writeRows(
            DEAD_LETTERS,
            rows.map(({ key }) => removal(key)),
          );
        removed += rows.length;
        if (rows.length < PURGE_ROWS) return removed;
      }
    },
  };
}
