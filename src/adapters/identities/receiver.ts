import { randomUUID } from "node:crypto";
import { SocketGDError, type Awaitable, type MessageInfo, type SocketGD, type Store } from "../../index.js";
import {
  DeliveryQueue,
  invalid,
  reporter,
  requireCount,
  requireKnown,
  requireText,
  textOf,
  type DeadRecord,
  type DeliveryLimits,
  type Destination,
} from "../delivery/index.js";
import { Ledger, linked, newsFor, type Entry } from "./ledger.js";
import {
  linkIdentities,
  linkRequest,
  PUBLICATION_HEADER,
  referenceOf,
  type Link,
  type LinkRequest,
  type PublishResponse,
  type RecordMessage,
} from "./messages.js";
import { canonicalIri, idOf, modeOf, type Mode } from "./references.js";
import { keyOf, requireStore } from "./rows.js";
import { channelOf, isHub, storeOf, type Channel, type Target } from "./targets.js";

type ExternalId = string | number | bigint;
type Found = Awaitable<ExternalId | null | undefined | void>;

export interface RecordContext {
  /** Store it with the external record, and `find` can look it up. */
  readonly iri: string;
  readonly mode: Mode;
  /** Absent under `process`. */
  readonly info?: MessageInfo;
  /** Stores the id at once, so that it is linked even if the handler then throws. */
  link(externalId: ExternalId): Promise<void>;
  unlink(): Promise<void>;
}

export interface ReceiverOptions {
  readonly integrationKey: string;
  /** Returns the new record's id, or nothing if `link` will bring it. */
  readonly create: (record: RecordMessage, context: RecordContext) => Found;
  readonly update: (record: RecordMessage, externalId: string, context: RecordContext) => unknown;
  /** Called for the `dataAction` DELETE. The id is unlinked afterwards. */
  readonly remove?: (record: RecordMessage, externalId: string, context: RecordContext) => unknown;
  /** Asked when an earlier `create` did not report an id. Returns nothing if the record does not exist. */
  readonly find?: (record: RecordMessage, context: RecordContext) => Found;
  /** Sends links here, in place of putting them in replies. For a URL the default method is PUT. */
  readonly linkApi?: Destination<LinkRequest>;
  /** Default "record". */
  readonly event?: string;
  /** Default: the target's store, or else memory. */
  readonly store?: Store;
  /** How long a killed process keeps a record that it was working on. Default 5,000. */
  readonly leaseMs?: number;
  /** Of the link API's queue. */
  readonly limits?: Partial<DeliveryLimits>;
  readonly onError?: (error: SocketGDError) => unknown;
}

const HANDLERS = ["create", "update", "remove", "find"] as const;
const OPTIONS = [...HANDLERS, "integrationKey", "linkApi", "event", "store", "leaseMs", "limits", "onError"];
const MAX_REASON_CHARS = 4096;

function pending(iri: string): SocketGDError {
  const text = `${iri} may exist already, and its id is not known. Call link() if it does, or forget() if it does not.`;
  return new SocketGDError("IDENTITY_PENDING", text);
}

function isDelete({ dataAction }: RecordMessage): boolean {
  return dataAction?.toUpperCase() === "DELETE";
}

function failureOf(thrown: unknown): PublishResponse {
  const { code } = (thrown ?? {}) as { code?: unknown };
  const message = textOf(thrown).slice(0, MAX_REASON_CHARS);
  return { publishStatus: "FAILURE", error: { code: typeof code === "string" ? code : "HANDLER_FAILED", message } };
}

/** Returns the function that detaches it. */
function attach(channel: Channel, event: string, handler: (data: RecordMessage, info: MessageInfo) => unknown) {
  const serve = (gd: SocketGD): void => void gd.handle(event, handler);
  const served = (): SocketGD[] => (isHub(channel) ? channel.peers() : [channel]);
  served().forEach(serve);
  if (isHub(channel)) channel.on("peer", serve);
  return (): void => {
    if (isHub(channel)) channel.off("peer", serve);
    for (const gd of served()) gd.off(event, handler);
  };
}

/** Turns a record's messages into one `create` and then updates, and reports its external id. */
export class Receiver {
  readonly #options: ReceiverOptions;
  readonly #ledger: Ledger;
  readonly #linkQueue: DeliveryQueue<LinkRequest> | undefined;
  readonly #detach: () => void;

  constructor(target: Target, options: ReceiverOptions) {
    requireKnown(options, OPTIONS, "the options");
    const { integrationKey, linkApi, event = "record", leaseMs = 5000, limits, onError } = (this.#options = options);
    for (const name of HANDLERS) {
      const omitted = options[name] === undefined && (name === "remove" || name === "find");
      if (!omitted && typeof options[name] !== "function") throw invalid(`Pass a function as ${name}.`);
    }
    const channel = channelOf(target);
    const store = requireStore(storeOf(channel, options.store));
    const name = `identity-links:${keyOf(idOf(integrationKey, "integrationKey"))}`;
    requireText(event, "event");
    this.#ledger = new Ledger(store, requireCount(leaseMs, "leaseMs"), reporter(onError));
    const destination =
      typeof linkApi === "object" && linkApi && "url" in linkApi ? { method: "PUT", ...linkApi } : linkApi;
    this.#linkQueue = destination && new DeliveryQueue({ name, store, destination, limits, onError });
    this.#detach = attach(channel, event, (record, info) => this.#process(record, info));
  }

  /** Handles a record that came another way, such as HTTP. Rejects if its ids are not valid. */
  process(record: RecordMessage): Promise<PublishResponse> {
    return this.#process(record, undefined);
  }

  /** Links an id that became known outside a handler. Without `linkApi`, the record's next reply carries it. */
  async link(iri: string, externalId: ExternalId, mode?: Mode): Promise<void> {
    const id = idOf(externalId, "externalId");
    await this.#ledger.update(this.#keyOf(iri, mode), (entry) => linked(entry, id));
    await this.#callApi([{ iri, externalId: id }], mode);
  }

  async unlink(iri: string, externalId: ExternalId, mode?: Mode): Promise<void> {
    const id = idOf(externalId, "externalId");
    await this.#ledger.update(this.#keyOf(iri, mode), (entry) => {
      const { retired } = linked({ ...entry, externalId: id }, undefined);
      return { ...entry, externalId: entry.externalId === id ? undefined : entry.externalId, retired };
    });
    await this.#callApi([{ iri, externalId: id, deleteLink: true }], mode);
  }

  /** Drops all that this side knows of the record. A next message without an id creates it. */
  async forget(iri: string, mode?: Mode): Promise<void> {
    await this.#ledger.update(this.#keyOf(iri, mode), () => ({}));
  }

  async externalIdOf(iri: string, mode?: Mode): Promise<string | undefined> {
    return (await this.#ledger.read(this.#keyOf(iri, mode))).externalId;
  }

  /** Resolves when the running handlers have finished and the link API has every link. */
  async drained(): Promise<void> {
    await this.#ledger.idle();
    await this.#linkQueue?.drained();
  }

  /** Link requests that the link API refused. */
  async deadLetters(limit?: number): Promise<DeadRecord<LinkRequest>[]> {
    return this.#linkQueue?.deadLetters(limit) ?? [];
  }

  async retryDeadLetters(limit?: number): Promise<number> {
    return this.#linkQueue?.retryDeadLetters(limit) ?? 0;
  }

  /** Stops taking records, and waits for those in work. */
  async close(): Promise<void> {
    this.#detach();
    this.#ledger.closed = true;
    await this.#ledger.idle();
    await this.#linkQueue?.close();
  }

  #keyOf(iri: string, mode: Mode | undefined): string {
    return keyOf(this.#options.integrationKey, modeOf(mode), canonicalIri(iri));
  }

  async #callApi(links: Link[], mode: Mode | undefined): Promise<void> {
    const body = linkRequest(this.#options.integrationKey, links, mode);
    await this.#linkQueue?.push({ key: this.#keyOf(links[0].iri, mode), body });
  }

  async #process(record: RecordMessage, info: MessageInfo | undefined): Promise<PublishResponse> {
    const { integrationKey } = this.#options;
    const ledger = this.#ledger;
    const { iri, externalIdentities } = referenceOf(record);
    if (!iri) throw new SocketGDError("IDENTITY_MISSING", "Give the record's dataId an iri, for its id to link to.");
    const mode = modeOf(record.mode);
    const key = this.#keyOf(iri, mode);
    const known = externalIdentities?.find((each) => each.integrationKey === integrationKey)?.externalId;
    const context: RecordContext = {
      iri,
      mode,
      info,
      link: async (externalId) => {
        const id = idOf(externalId, "the external id");
        await ledger.update(key, (entry) => linked(entry, id));
      },
      unlink: async () => void (await ledger.update(key, (entry) => linked(entry, undefined))),
    };
    return ledger.inTurn(key, async () => {
      // The publisher's id wins, unless it is one that this side has since unlinked or replaced.
      const adopt = (entry: Entry): Entry => (!known || entry.retired?.includes(known) ? entry : linked(entry, known));
      const before = await ledger.update(key, adopt);
      const response = await this.#handleOnce(key, before, record, context);
      // Measured against the message, so a link that was lost on its way is sent again with the next one.
      const after = await ledger.read(key);
      // A DELETE that is repeated after a crash finds its id retired, and the unlink may not have been reported.
      const deleted = response.publishStatus === "SUCCESS" && isDelete(record);
      const removed = before.externalId ?? (deleted ? after.retired?.at(-1) : undefined);
      const news = newsFor(iri, after, known ?? (after.externalId === undefined ? removed : undefined));
      if (news.length === 0) return response;
      if (!this.#linkQueue) return { linkIdentities: linkIdentities(integrationKey, news), ...response };
      await this.#callApi(news, mode);
      return response;
    });
  }

  async #handleOnce(
    key: string,
    entry: Entry,
    record: RecordMessage,
    context: RecordContext,
  ): Promise<PublishResponse> {
    const publication = context.info?.headers?.[PUBLICATION_HEADER] ?? context.info?.key;
    const handled = publication && keyOf(publication);
    try {
      if (!handled || entry.handled !== handled) await this.#handle(key, entry, record, context);
    } catch (thrown) {
      if (this.#ledger.closed && thrown instanceof SocketGDError && thrown.code === "CLOSED") throw thrown;
      return failureOf(thrown);
    }
    await this.#ledger.update(key, (now) => ({ ...now, handled }));
    return { publishStatus: "SUCCESS" };
  }

  async #handle(key: string, entry: Entry, record: RecordMessage, context: RecordContext): Promise<void> {
    const { update, remove } = this.#options;
    const externalId = entry.externalId ?? (await this.#recover(entry, record, context));
    if (!isDelete(record)) {
      await (externalId === undefined
        ? this.#create(key, entry, record, context)
        : update(record, externalId, context));
    } else if (externalId !== undefined) {
      if (!remove) throw invalid("Pass a remove function to handle DELETE.");
      await remove(record, externalId, context);
      await context.unlink();
    }
  }

  /** Returns nothing only when the record is known not to exist. */
  async #recover(entry: Entry, record: RecordMessage, context: RecordContext): Promise<string | undefined> {
    if (!entry.creating) return undefined;
    const { find } = this.#options;
    const found = (await find?.(record, context)) ?? undefined;
    if (found === undefined && (!find || entry.awaitingId)) throw pending(context.iri);
    if (found === undefined) return undefined;
    await context.link(found);
    return String(found);
  }

  async #create(key: string, seen: Entry, record: RecordMessage, context: RecordContext): Promise<void> {
    const { create, find } = this.#options;
    const creating = randomUUID();
    const ifOurs = (change: Entry): Promise<Entry> =>
      this.#ledger.update(key, (entry) => (entry.creating === creating ? { ...entry, ...change } : entry));
    // Stored before `create` runs, so that whoever finds it after a crash knows not to create again.
    const marked = await this.#ledger.update(key, (entry) =>
      entry.externalId === undefined && entry.creating === seen.creating ? { ...entry, creating } : entry,
    );
    if (marked.creating !== creating) throw pending(context.iri);
    let externalId;
    try {
      externalId = (await create(record, context)) ?? undefined;
    } catch (thrown) {
      // With nobody to ask, a throw is taken at its word: nothing was made.
      if (!find) await ifOurs({ creating: undefined });
      throw thrown;
    }
    await (externalId === undefined ? ifOurs({ awaitingId: true }) : context.link(externalId));
  }
}

export function receiveRecords(target: Target, options: ReceiverOptions): Receiver {
  return new Receiver(target, options);
}
