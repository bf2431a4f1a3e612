// A Publisher resolves each record's IRI, queues the record under it, and sends it to one receiver. It reads the links
// at the send and not at `publish`, so a message carries the id that the reply before it brought.
import { SocketGDError, type Store } from "../../index.js";
import { DeliveryError, DeliveryQueue, FINAL_SEND_CODES } from "../delivery/index.js";
import type { Attempt, DeadRecord, DeliveryLimits, PeerLike, QueuedRecord, QueueStats } from "../delivery/index.js";
import { decodeRow, encodeRow, keyOf } from "../shared/encoding.js";
import { invalid, reporter, requireKnown, requireText, textOf } from "../shared/errors.js";
import type { AdapterOptions, Report } from "../shared/errors.js";
import { isHub, storeOf } from "../shared/targets.js";
import { badIdentity, idOf, modeOf } from "./checks.js";
import { applyLinks, LinkTable } from "./link-table.js";
import { parseLinkRequest, parseLinks, PUBLICATION_HEADER } from "./messages.js";
import type { LinkRequest, PublishResponse, RecordMessage } from "./messages.js";
import { dataReference, type DataReference } from "./references.js";
import { channelOf, type RecordTarget } from "./targets.js";

export interface PublisherOptions extends AdapterOptions {
  /** This key names the receiving system. Its replies may link only its own ids. */
  readonly integrationKey: string;
  /** On a hub, this is the receiving peer's name. */
  readonly to?: string;
  /** The default is "record". */
  readonly event?: string;
  readonly limits?: Partial<DeliveryLimits>;
  /** This hook is called with each reply, once its links are stored. */
  readonly onResponse?: (response: PublishResponse, record: RecordMessage) => unknown;
}

type Resolved = RecordMessage & { readonly dataId: DataReference & { readonly iri: string } };

const MAX_WAITING_CALLS = 10_000;
const OPTIONS = ["integrationKey", "to", "event", "store", "limits", "onResponse", "onError"];

function isFinal({ code, cause }: SocketGDError): boolean {
  if (code === "REJECTED" && (cause as SocketGDError | undefined)?.code === "CLOSED") return false;
  return FINAL_SEND_CODES.includes(code) || code === "IDENTITY_INVALID" || code === "IDENTITY_CONFLICT";
}

/** Sends each record's messages one at a time, and stores a reply's links before the next one leaves. */
export class Publisher {
  readonly links: LinkTable;
  readonly #options: PublisherOptions;
  readonly #store: Store;
  readonly #peer: PeerLike;
  readonly #event: string;
  readonly #queue: DeliveryQueue<Resolved>;
  readonly #report: Report;
  #lastCall: Promise<unknown> = Promise.resolve();
  #waitingCalls = 0;

  constructor(target: RecordTarget, options: PublisherOptions) {
    requireKnown(options, OPTIONS, "the options");
    const { integrationKey, to, event = "record", limits, onError } = (this.#options = options);
    const channel = channelOf(target);
    if (!isHub(channel) && to !== undefined) throw invalid("Leave `to` out: a SocketGD has one peer.");
    const name = isHub(channel) ? requireText(to, "to") : channel.name;
    const store = (this.#store = options.store ?? storeOf(channel));
    this.#peer = isHub(channel) ? channel.to(name) : channel;
    this.#event = requireText(event, "event");
    this.#report = reporter(onError);
    this.links = new LinkTable(store);
    this.#queue = new DeliveryQueue({
      name: `identity-records:${keyOf(name, event, idOf(integrationKey, "integrationKey"))}`,
      store,
      // A peer that is offline is no reason to give a record up.
      limits: { maxAttempts: Infinity, ...limits },
      onError,
      send: (record, attempt) =>
        this.#send(record as QueuedRecord<Resolved>, attempt).catch((cause: SocketGDError) => {
          if (cause instanceof DeliveryError) throw cause;
          throw new DeliveryError(cause.code, textOf(cause), { retry: !isFinal(cause), cause });
        }),
    });
  }

  /** Resolves with the record's IRI once the message is in the store. */
  async publish(record: RecordMessage): Promise<string> {
    if (this.#waitingCalls >= MAX_WAITING_CALLS) {
      throw new SocketGDError("QUEUE_FULL", `${MAX_WAITING_CALLS} calls are waiting. Await publish().`, {
        delivered: "no",
      });
    }
    const copy = decodeRow<RecordMessage>(encodeRow(record));
    this.#waitingCalls++;
    // The link table answers in the order of the calls, so the records are queued in that order.
    const queued = this.links.resolve(copy).then((dataId) => {
      const mode = modeOf(copy.mode);
      return { dataId, stored: this.#queue.push({ key: keyOf(mode, dataId.iri), body: { ...copy, mode, dataId } }) };
    });
    this.#lastCall = Promise.allSettled([this.#lastCall, queued]).then(() => this.#waitingCalls--);
    const { dataId, stored } = await queued;
    await stored;
    return dataId.iri;
  }

  /** Serves the link API: pass it the request's body. */
  async link(request: LinkRequest): Promise<void> {
    const { linkIdentities, mode } = parseLinkRequest(request);
    await this.links.apply(this.#ownLinks(linkIdentities), mode);
  }

  /** Resolves when every published record is answered or dead-lettered. */
  async drained(): Promise<void> {
    await this.#lastCall;
    await this.#queue.drained();
  }

  stats(): Promise<QueueStats> {
    return this.#queue.stats();
  }

  deadLetters(limit?: number): Promise<DeadRecord<RecordMessage>[]> {
    return this.#queue.deadLetters(limit);
  }

  retryDeadLetters(limit?: number): Promise<number> {
    return this.#queue.retryDeadLetters(limit);
  }

  async close(): Promise<void> {
    await this.#lastCall;
    await this.#queue.close();
  }

  #ownLinks(value: unknown): LinkRequest["linkIdentities"] {
    const { integrationKey } = this.#options;
    const links = parseLinks(value);
    if (links.integrationKey === integrationKey) return links;
    throw badIdentity(`The links are for another integration than ${integrationKey}. Use one key on both sides.`);
  }

  async #send({ id, body }: QueuedRecord<Resolved>, { signal, attempt }: Attempt): Promise<void> {
    const { iri } = body.dataId;
    // The links are read now, and not at publish(), to carry what the last reply linked.
    const externalIdentities = await this.links.identitiesOf(iri, body.mode);
    const record = { ...body, dataId: dataReference({ ...body.dataId, externalIdentities }) };
    const reply = await this.#peer.emitWithAck(this.#event, record, { signal, headers: { [PUBLICATION_HEADER]: id } });
    const response = { publishStatus: "SUCCESS", ...(typeof reply === "object" && reply) } as PublishResponse;
    if (response.linkIdentities) await applyLinks(this.#store, this.#ownLinks(response.linkIdentities), body.mode);
    const reason = response.error?.message ?? "The receiver gave no reason.";
    if (response.error?.code === "IDENTITY_PENDING") {
      const pending = new DeliveryError("IDENTITY_PENDING", reason, { retry: true });
      if (attempt === 1) this.#report(pending);
      throw pending;
    }
    void (async () => this.#options.onResponse?.(response, record))().catch((cause: unknown) =>
      this.#report(new SocketGDError("LISTENER_FAILED", `onResponse threw: ${textOf(cause)}`, { cause })),
    );
    if (response.publishStatus === "SUCCESS") return;
    throw new DeliveryError("PUBLISH_FAILED", `The receiver failed on ${iri}: ${reason}`, { retry: false });
  }
}

export function publishRecords(target: RecordTarget, options: PublisherOptions): Publisher {
  return new Publisher(target, options);
}
