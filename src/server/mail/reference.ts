// Stored format 2: mail that refers to a body in the shared table. It is a bundle with the header `[2, body id]`, and
// one value: format 1 mail whose only message has the event and no payload. A reader of format 1 expects a list where
// the 2 is, so it stops with STORE_FORMAT and leaves the mailbox as it is.
import { bundle, encodeBody, encodeMessages, randomId, unbundle } from "../../transport/hosting.js";
import { decodeMessages, type Mail } from "../../transport/hosting.js";

const FORMAT = 2;
/** After the head of the bundle, and that of its header. */
const FORMAT_OFFSET = 6;
const ANY_SIZE = { maxMessageBytes: Infinity, maxNestingLevels: 1 };

type ReferenceHeader = [format: typeof FORMAT, bodyId: string];

export const newBodyId = (now: number, size: number): string => `${Math.floor(now)}.${size}.${randomId()}`;
export const createdAtOf = (bodyId: string): number => Number(bodyId.split(".")[0]);
export const sizeOfBody = (bodyId: string): number => Number(bodyId.split(".")[1]);

/** The mail's id names the body too, so that the commit that takes the mail shows which body to let go. */
export const sharingMailId = (mailId: string, bodyId: string): string => `${mailId}@${bodyId}`;

export function bodyIdOfMail(mailId: string): string | undefined {
  const at = mailId.indexOf("@");
  return at < 0 ? undefined : mailId.slice(at + 1);
}

export const bodyWithoutPayload = (event: string): Uint8Array => encodeBody([event, undefined], ANY_SIZE);

/** `outline` is the mail as it would be with `bodyWithoutPayload`. */
export function encodeReference(bodyId: string, outline: Uint8Array): Uint8Array {
  return bundle([FORMAT, bodyId] satisfies ReferenceHeader, [outline]);
}

/** The body that the mail refers to, if it is a reference. Damaged mail is left for its reader to refuse. */
export function referredBy({ id, bytes }: Mail): string | undefined {
  return bytes[FORMAT_OFFSET] === FORMAT ? bodyIdOfMail(id) : undefined;
}

/** The same mail in format 1. Without its body it is marked as lost, and may have been delivered before a rollback. */
export function resolved({ id, messages, bytes }: Mail, body: Uint8Array | undefined): Mail {
  try {
    const [outline] = unbundle<ReferenceHeader>(bytes).bodies;
    if (body) return { id, messages, bytes: bundle(unbundle(outline).header, [body]) };
    const [message] = decodeMessages(outline).messages;
    message.redelivered = true;
    return { id, messages, bytes: encodeMessages([message]), isLost: true };
  } catch {
    // Its reader reports mail that cannot be decoded.
    return { id, messages, bytes };
  }
}
