import { SocketGDError } from "../../index.js";
import { DeliveryError, httpSender } from "../delivery/index.js";
import type { Attempt, HttpDestination, OutgoingRecord } from "../delivery/index.js";
import { textOf, type Report } from "../shared/errors.js";

export interface ExternalContent extends HttpDestination {
  /** When the service fails, put the content in the record after all. The default is false. */
  readonly sendContentOnFailure?: boolean;
}

/** An Upload is stored beside a record whose content is to be hosted elsewhere. */
export interface Upload extends Pick<OutgoingRecord, "url" | "headers"> {
  /** This field of the record holds the content, cut to fit, in case the service fails. */
  readonly field: string;
  /** The URI goes in this field. By default it takes the content's place. */
  readonly uriField?: string;
  /** The field holds this value when the content is left out. */
  readonly without: string | null | undefined;
  /** This is what the service gets. It is absent if the field holds just that. */
  readonly content?: unknown;
  /** The record has this metadata when the content is not in it. */
  readonly metadata?: Record<string, string> | null;
}

const MAX_UPLOAD_ATTEMPTS = 3;
const MAX_REMEMBERED_URIS = 1000;

/** Returns the function that swaps a record's content for the URI that the service gives it. */
export function contentUploader(
  { sendContentOnFailure = false, ...destination }: ExternalContent,
  maxAttempts: number | undefined,
  report: Report,
): (record: OutgoingRecord<object>, attempt: Attempt) => Promise<object> {
  const send = httpSender(destination);
  // A record that waits for its own endpoint should not be uploaded again on each attempt.
  const uris = new Map<string, string>();

  async function upload(body: unknown, { url, headers }: Upload, attempt: Attempt): Promise<string> {
    const response = await send({ key: attempt.key, body, url, headers }, attempt);
    let uri: unknown;
    try {
      ({ uri } = JSON.parse(new TextDecoder().decode(response.body)) as { uri?: unknown });
    } catch {
      // The failure is reported below, without the body.
    }
    if (typeof uri !== "string" || !URL.canParse(uri)) throw new Error('The answer is not JSON with a "uri".');
    if (uris.size >= MAX_REMEMBERED_URIS) uris.delete(uris.keys().next().value as string);
    uris.set(attempt.id, uri);
    return uri;
  }

  return async ({ body, note }, attempt) => {
    if (!note) return body;
    const fields = body as Record<string, unknown>;
    const { field, uriField = field, without, content = fields[field], metadata } = note as Upload;
    const bare = { ...body, [field]: without, ...("metadata" in (note as Upload) && { metadata }) };
    try {
      return { ...bare, [uriField]: uris.get(attempt.id) ?? (await upload(content, note as Upload, attempt)) };
    } catch (cause) {
      const triesLeft = attempt.attempt < Math.min(MAX_UPLOAD_ATTEMPTS, maxAttempts ?? Infinity);
      if (attempt.signal.aborted || (cause instanceof DeliveryError && cause.retry && triesLeft)) throw cause;
      const text = `Record ${attempt.id} is logged ${sendContentOnFailure ? "with its content inline" : "without content"}.`;
      report(new SocketGDError("EXTERNAL_CONTENT_FAILED", `${text} ${textOf(cause)}`, { cause }));
      return sendContentOnFailure ? body : bare;
    }
  };
}
