// How what a store holds gets into a channel.
import { Lineage } from "../protocol/lineage.js";
import type { Channel } from "./channel.js";
import type { Journal } from "./journal.js";
import { randomNonce } from "./random.js";
import { inIdOrder, type DecodedMessages, type StoredState } from "./records.js";

/** Gives a channel its stored state. What it accepted meanwhile goes behind that. */
export function restore(channel: Channel, journal: Journal, state: StoredState): void {
  const { endpoint, sender } = channel;
  const { outbox, inbox } = endpoint;
  journal.restore(state);
  const accepted = outbox.withdrawFrom(0);
  const firstId = accepted[0]?.id ?? outbox.nextId;
  outbox.forget(outbox.closing.splice(0), 0, []);
  [outbox.nextId, outbox.exposedEnd, outbox.offeredEnd] = state.outbox;
  outbox.nextId = Math.max(outbox.nextId, firstId);
  endpoint.lineage = new Lineage(randomNonce(), state.lineage);
  if (state.identity) {
    [outbox.stream, channel.clientId] = state.identity;
    endpoint.peerStream = state.identity[2] ?? undefined;
    endpoint.identity = state.identity[4];
  }
  for (const messages of inIdOrder(state)) {
    for (const message of messages) {
      message.isStored = true;
      outbox.restore(message);
      sender.watch(message, undefined);
    }
  }
  if (channel.clearsStored) sender.failAll("CLEARED", (message) => message.origin !== endpoint.origin);
  for (const message of accepted) outbox.add(message);
  inbox.restore(state.streams.values(), journal);
}

/** Moves mail into the outbox. `repeated`: a store that rolled back may have handed it over before. */
export function adopt({ endpoint, sender }: Channel, mail: readonly DecodedMessages[], repeated: boolean): void {
  for (const { messages, user } of mail) {
    // Another tab left them, and the user changed while they were on their way here.
    const isForeign = user !== undefined && user !== endpoint.identity?.[0];
    for (const message of messages) {
      if (repeated) message.exposed = message.redelivered = true;
      endpoint.accept(message);
      if (isForeign) sender.fail(message, "IDENTITY_CHANGED");
      else sender.watch(message, undefined);
    }
  }
  const aborted = new Set(mail.flatMap((piece) => piece.aborted));
  if (aborted.size > 0) sender.failAll("ABORTED", (message) => aborted.has(message.key));
}
