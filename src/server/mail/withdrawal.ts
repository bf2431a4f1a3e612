import {
  DEAD_LETTERS,
  deadLetterRow,
  failure,
  Pending,
  SocketGDError,
  writeDeadLetters,
} from "../../transport/hosting.js";
import type { RowWrite } from "../../transport/hosting.js";
import { viewOf, type Letter } from "./letter.js";
import type { HubNode } from "../node.js";

/** How far the store's clock may be ahead of ours before a withdrawal is left to the peer's owner. */
const CLOCK_SKEW_MS = 1000;

/** No owner of a peer gives this reason, so correcting such a letter never touches an owner's verdict. */
export const PROVISIONAL_REASON = "The message outlived its ttlMs, and its withdrawal did not finish.";

/** A withdrawal that is in doubt may have deleted the letter, and then no owner will ever report it. */
export type Withdrawal = "withdrawn" | "too late" | "in doubt";

/** Takes a letter back out of its mailbox, unless the peer's owner has read it. */
export async function withdraw(node: HubNode, { name, mailId }: Letter): Promise<Withdrawal> {
  try {
    return mailId && (await node.settings.store.withdraw(name, mailId)) ? "withdrawn" : "too late";
  } catch (cause) {
    node.storeFailed(cause);
    return "in doubt";
  }
}

/**
 * The same for an expired letter that nobody waits for, which has to become a dead letter. That is written first and
 * corrected afterwards, so that a crash in between leaves a dead letter too many rather than a message too few.
 * The letter must have its body.
 */
export async function withdrawExpired(
  node: HubNode,
  letter: Letter,
  decided: (result: Withdrawal) => void,
): Promise<void> {
  const { settings } = node;
  const { store, clock } = settings;
  const view = viewOf(letter);
  // The letter lets go of its body when it ends, which can happen at any wait below.
  const message = Object.assign(new Pending(letter.origin, letter.serial, letter.body), {
    acceptedAt: letter.acceptedAt,
  });
  const rowFor = (error: SocketGDError): RowWrite => deadLetterRow(message, view, error, settings, clock.now());
  const provisional = rowFor(new SocketGDError("EXPIRED", PROVISIONAL_REASON, { delivered: "unknown" }));
  const isProtected = async (): Promise<boolean> =>
    node.persist(() => store.writeRows(DEAD_LETTERS, [{ ...provisional, expect: null }]));
  // The failure has been raised, and the letter stays in the mailbox for the peer's owner to report.
  if (!(await isProtected().catch(() => false))) return decided("too late");

  const result = await withdraw(node, letter);
  const delivered = result === "withdrawn" ? "no" : "unknown";
  const value = result === "too late" ? null : rowFor(failure("EXPIRED", { event: view.event, delivered })).value;
  const correction = { key: provisional.key, value, expect: provisional.value };
  decided(result);
  // A removal applies no limit, or the other provisional letters would push real ones out.
  await node.persist(() =>
    value ? writeDeadLetters(store, [correction], settings) : store.writeRows(DEAD_LETTERS, [correction]),
  );
}

/** Most letters are long delivered by their deadline, and must not pass through the dead letters for nothing. */
export async function mayStillWait({ settings }: HubNode, { name, mailedAt }: Letter): Promise<boolean> {
  const mailbox = (await settings.store.describe(name))?.mailbox;
  return mailbox !== undefined && mailbox.messages > 0 && mailbox.oldestAt <= mailedAt + CLOCK_SKEW_MS;
}
