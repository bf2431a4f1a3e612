import { SocketGDError } from "../../protocol/errors.js";
import type { DeadLetter, DeadLetters } from "../../server/index.js";
import type { NOT_RESENDABLE } from "../../server/mail/dead-letters.js";
import { contentLines, contentOf } from "./content.js";
import { EXIT_NOT_DONE, within, type Report } from "./report.js";
import { count, spellings } from "./text.js";

/** A page is one store call, and brings its payloads along. */
const LETTERS_PER_PAGE = 10;

type Result = "resent" | "removed" | "not found" | keyof typeof NOT_RESENDABLE;

async function* lettersIn(letters: DeadLetters, limit: number, after?: string): AsyncGenerator<DeadLetter> {
  for (let left = limit; left > 0; left -= LETTERS_PER_PAGE) {
    const page = await letters.list({ after, limit: Math.min(left, LETTERS_PER_PAGE) });
    yield* page;
    if (page.length < LETTERS_PER_PAGE) return;
    after = page[page.length - 1].id;
  }
}

export async function listDeadLetters(
  letters: DeadLetters,
  { limit, after, payloads }: { limit: number; after?: string; payloads: boolean },
): Promise<Report> {
  const deadLetters = [];
  for await (const { data, headers, ...letter } of lettersIn(letters, limit, after)) {
    deadLetters.push({ ...letter, ...contentOf(data, headers, payloads) });
  }
  const total = await letters.count();
  const lines = deadLetters.flatMap((letter) => [
    letter.id,
    `  peer     ${letter.name}`,
    `  event    ${letter.event}`,
    `  failed   ${letter.failedAt.toISOString()}, ${letter.code}, delivered: ${letter.delivered}`,
    `  reason   ${letter.reason}`,
    ...contentLines(letter),
    "",
  ]);
  const more =
    deadLetters.length === limit && limit < total ? " For more, raise --limit or add --after <last id>." : "";
  lines.push(`${deadLetters.length} of ${count(total, "dead letter")}.${more}`);
  return { json: { total, deadLetters }, lines };
}

/** The ids are taken before the first resend, or a letter that fails again could come round for ever. */
export async function allIds(letters: DeadLetters): Promise<string[]> {
  const ids = [];
  for await (const { id } of lettersIn(letters, Infinity)) ids.push(id);
  return ids;
}

async function forEachId(ids: readonly string[], change: (id: string) => Promise<Result>): Promise<Report> {
  const results: { id: string; result: Result }[] = [];
  for (const id of ids) {
    let result: Result = "not found";
    try {
      for (const spelling of spellings(id)) if (result === "not found") result = await change(spelling);
    } catch (cause) {
      throw new Error(`Stopped after ${results.length} of ${ids.length}, at ${id}. ${(cause as Error).message}`, {
        cause,
      });
    }
    results.push({ id, result });
  }
  const undone = results.some(({ result }) => result !== "resent" && result !== "removed");
  const lines = results.map(({ id, result }) => `${result.padEnd(11)}${id}`);
  if (results.some(({ result }) => result === "secret")) lines.push("A secret payload is not kept. Send it afresh.");
  if (results.some(({ result }) => result === "received"))
    lines.push("The peer sent it. Handle its data, and remove it.");
  if (results.some(({ result }) => result === "lost")) lines.push("The store lost a payload. Send it afresh.");
  if (results.length === 0) lines.push("There are no dead letters.");
  return { json: { results }, lines, exitCode: undone ? EXIT_NOT_DONE : 0 };
}

export function resend(letters: DeadLetters, ids: readonly string[], timeoutMs: number): Promise<Report> {
  // The hub itself would wait for ever, for room or for the store.
  const problem = `The mailbox did not take it in ${timeoutMs} ms. Check the store and that peer's backlog.`;
  return forEachId(ids, async (id) => {
    try {
      return (await within(timeoutMs, letters.resend(id), problem)) ? "resent" : "not found";
    } catch (error) {
      if (!(error instanceof SocketGDError) || error.code !== "INVALID_ARGUMENT") throw error;
      // The ids were checked, so only the payload is left to refuse.
      return (error.cause as { reason: Result }).reason;
    }
  });
}

export function remove(letters: DeadLetters, ids: readonly string[]): Promise<Report> {
  return forEachId(ids, async (id) => ((await letters.remove(id)) ? "removed" : "not found"));
}

export async function purge(letters: DeadLetters): Promise<Report> {
  const purged = await letters.purge();
  return { json: { purged }, lines: [`Purged ${count(purged, "dead letter")}.`] };
}
