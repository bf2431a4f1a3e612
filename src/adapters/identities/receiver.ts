// A Receiver calls the application's handlers for each record, under that record's lease. It stores a mark before
// `create` runs, and a mark with no id leads to `find` or to IDENTITY_PENDING, never straight to a second `create`.
import { randomUUID } from "node:crypto";
import { SocketGDError, type Awaitable, type MessageInfo, type SocketGD } from "../../index.js";
import { DeliveryQueue, preferPut, type DeadRecord, type DeliveryLimits, type Destination } from "../delivery/index.js";
import { keyOf } from "../shared/encoding.js";
import { invalid, reporter, requireCount, requireKnown, requireStore, requireText, textOf } from "../shared/errors.js";
import type { AdapterOptions } from "../shared/errors.js";
import { serveEachPeer, storeOf } from "../shared/targets.js";
import { idOf, modeOf, type Mode } from "./checks.js";
import { linkIdentities, linkRequest, PUBLICATION_HEADER, referenceOf } from "./messages.js";
import type { Link, LinkRequest, PublishResponse, RecordMessage } from "./messages.js";
import { linked, RecordStates, unreportedLinks, type RecordState } from "./record-states.js";
import { canonicalIri } from "./references.js";
import { channelOf, type RecordTarget } from "./targets.js";

type ExternalId = string | number | bigint;
type FoundId = Awaitable<ExternalId | null | undefined | void>;

export interface RecordContext {
  /** Store it with the external record, and `find` can look it up. */
  readonly iri: string;
  readonly mode: Mode;
  /** `info` is absent under `process`. */
  readonly info?: MessageInfo;
  /** Stores the id at once, so that it is linked even if the handler then throws. */
  link(externalId: ExternalId): Promise<void>;
  unlink(): Promise<void>;
}

export interface ReceiverOptions extends AdapterOptions {
  readonly integrationKey: string;
  /** Returns the new record's id, or nothing if `link` will bring it. */
  readonly create: (record: RecordMessage, context: RecordContext) => FoundId;
  readonly update: (record: RecordMessage, externalId: string, context: RecordContext) => unknown;
  /** This handler is called for the `dataAction` DELETE. The id is unlinked afterwards. */
  readonly remove?: (record: RecordMessage, externalId: string, context: RecordContext) => unknown;
  /** `find` is asked when an earlier `create` did not report an id. It returns nothing if the record does not exist. */
  readonly find?: (record: RecordMessage, context: RecordContext) => FoundId;
  /** Sends links here, in place of putting them in replies. For a URL the default method is PUT. */
  readonly linkApi?: Destination<LinkRequest>;
  /** The default is "record". */
  readonly event?: string;
  /** A killed process keeps a record that it was working on for this long. The default is 5,000. */
  readonly leaseMs?: number;
  /** These limits apply to the link API's queue. */
  readonly limits?: Partial<DeliveryLimits>;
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

/** Turns a record's messages into one `create` and then updates, and reports its external id. */
export class Receiver {
  readonly #options: ReceiverOptions;
  readonly #states: RecordStates;
  readonly #linkQueue: DeliveryQueue<LinkRequest> | undefined;
  readonly #detach: () => void;

  constructor(target: RecordTarget, options: ReceiverOptions) {
    requireKnown(options, OPTIONS, "the options");
    const { integrationKey, linkApi, event = "record", leaseMs = 5000, limits, onError } = (this.#options = options);
    for (const name of HANDLERS) {
      const omitted = options[name] === undefined && (name === "remove" || name === "find");
      if (!omitted && typeof options[name] !== "function") throw invalid(`Pass a function as ${name}.`);
    }
    const channel = channelOf(target);
    const store = requireStore(options.store ?? storeOf(channel));
    const name = `identity-links:${keyOf(idOf(integrationKey, "integrationKey"))}`;
    requireText(event, "event");
    this.#states = new RecordStates(store, requireCount(leaseMs, "leaseMs"), reporter(onError));
    const destination = linkApi && preferPut(linkApi);
    this.#linkQueue = destination && new DeliveryQueue({ name, store, destination, limits, onError });
    const handler = (record: RecordMessage, info: MessageInfo): unknown => this.#process(record, info);
    const serve = (peer: SocketGD): unknown => peer.handle(event, handler);
    this.#detach = serveEachPeer(channel, serve, (peer) => peer.off(event, handler));
  }

  /** Handles a record that came another way, such as HTTP. Rejects if its ids are not valid. */
  process(record: RecordMessage): Promise<PublishResponse> {
    return this.#process(record, undefined);
  }

  /** Links an id that became known outside a handler. Without `linkApi`, the record's next reply carries it. */
  async link(iri: string, externalId: ExternalId, mode?: Mode): Promise<void> {
    const id = idOf(externalId, "externalId");
    await this.#states.update(this.#keyOf(iri, mode), (state) => linked(state, id));
    await this.#callApi([{ iri, externalId: id }], mode);
  }

  async unlink(iri: string, externalId: ExternalId, mode?: Mode): Promise<void> {
    const id = idOf(externalId, "externalId");
    await this.#states.update(this.#keyOf(iri, mode), (state) => {
      const { retired } = linked({ ...state, externalId: id }, undefined);
      return { ...state, externalId: state.externalId === id ? undefined : state.externalId, retired };
    });
    await this.#callApi([{ iri, externalId: id, deleteLink: true }], mode);
  }

  /** Drops all that this side knows of the record. A next message without an id creates it. */
  async forget(iri: string, mode?: Mode): Promise<void> {
    await this.#states.update(this.#keyOf(iri, mode), () => ({}));
  }

  async externalIdOf(iri: string, mode?: Mode): Promise<string | undefined> {
    return (await this.#states.read(this.#keyOf(iri, mode))).externalId;
  }

  /** Resolves when the running handlers have finished and the link API has every link. */
  async drained(): Promise<void> {
    await this.#states.idle();
    await this.#linkQueue?.drained();
  }

  /** Returns the link requests that the link API refused. */
  async deadLetters(limit?: number): Promise<DeadRecord<LinkRequest>[]> {
    return this.#linkQueue?.deadLetters(limit) ?? [];
  }

  async retryDeadLetters(limit?: number): Promise<number> {
    return this.#linkQueue?.retryDeadLetters(limit) ?? 0;
  }

  /** Stops taking records, and waits for those in work. */
  async close(): Promise<void> {
    this.#detach();
    this.#states.close();
    await this.#states.idle();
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
    const states = this.#states;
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
        await states.update(key, (state) => linked(state, id));
      },
      unlink: async () => void (await states.update(key, (state) => linked(state, undefined))),
    };
    return states.exclusively(key, async () => {
      // The publisher's id wins, unless it is one that this side has since unlinked or replaced.
      const adopt = (state: RecordState): RecordState =>
        !known || state.retired?.includes(known) ? state : linked(state, known);
      const before = await states.update(key, adopt);
      const response = await this.#handleOnce(key, before, record, context);
      // The state is compared with the message, so a link that was lost on its way goes again with the next reply.
      const after = await states.read(key);
      // A DELETE that is repeated after a crash finds its id retired, and the unlink may not have been reported.
      const deleted = response.publishStatus === "SUCCESS" && isDelete(record);
      const removed = before.externalId ?? (deleted ? after.retired?.at(-1) : undefined);
      const unreported = unreportedLinks(iri, after, known ?? (after.externalId === undefined ? removed : undefined));
      if (unreported.length === 0) return response;
      if (!this.#linkQueue) return { linkIdentities: linkIdentities(integrationKey, unreported), ...response };
      await this.#callApi(unreported, mode);
      return response;
    });
  }

  async #handleOnce(
    key: string,
    state: RecordState,
    record: RecordMessage,
    context: RecordContext,
  ): Promise<PublishResponse> {
    const publication = context.info?.headers?.[PUBLICATION_HEADER] ?? context.info?.key;
    const handled = publication && keyOf(publication);
    try {
      if (!handled || state.handled !== handled) await this.#handle(key, state, record, context);
    } catch (thrown) {
      if (this.#states.closed && thrown instanceof SocketGDError && thrown.code === "CLOSED") throw thrown;
      return failureOf(thrown);
    }
    await this.#states.update(key, (now) => ({ ...now, handled }));
    return { publishStatus: "SUCCESS" };
  }

  async #handle(key: string, state: RecordState, record: RecordMessage, context: RecordContext): Promise<void> {
    const { update, remove } = this.#options;
    const externalId = state.externalId ?? (await this.#recover(state, record, context));
    if (!isDelete(record)) {
      await (externalId === undefined
        ? this.#create(key, state, record, context)
        : update(record, externalId, context));
    } else if (externalId !== undefined) {
      if (!remove) throw invalid("Pass a remove function to handle DELETE.");
      await remove(record, externalId, context);
      await context.unlink();
    }
  }

  /** Returns nothing only when the record is known not to exist. */
  async #recover(state: RecordState, record: RecordMessage, context: RecordContext): Promise<string | undefined> {
    if (!state.creating) return undefined;
    const { find } = this.#options;
    const found = (await find?.(record, context)) ?? undefined;
    if (found === undefined && (!find || state.awaitingId)) throw pending(context.iri);
    if (found === undefined) return undefined;
    await context.link(found);
    return String(found);
  }

  async #create(key: string, seen: RecordState, record: RecordMessage, context: RecordContext): Promise<void> {
    const { create, find } = this.#options;
    const creating = randomUUID();
    const ifOurs = (change: RecordState): Promise<RecordState> =>
      this.#states.update(key, (state) => (state.creating === creating ? { ...state, ...change } : state));
    // The mark is stored before `create` runs, so that whoever finds it after a crash knows not to create again.
    const marked = await this.#states.update(key, (state) =>
      state.externalId === undefined && state.creating === seen.creating ? { ...state, creating } : state,
    );
    if (marked.creating !== creating) throw pending(context.iri);
    let externalId;
    try {
      externalId = (await create(record, context)) ?? undefined;
    } catch (thrown) {
      // Without `find`, a `create` that throws is assumed to have made nothing.
      if (!find) await ifOurs({ creating: undefined });
      throw thrown;
    }
    await (externalId === undefined ? ifOurs({ awaitingId: true }) : context.link(externalId));
  }
}

export function receiveRecords(target: RecordTarget, options: ReceiverOptions): Receiver {
  return new Receiver(target, options);
}
