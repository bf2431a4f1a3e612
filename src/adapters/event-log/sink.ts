import { randomUUID } from "node:crypto";
import { SocketGDError, type Store } from "../../index.js";
import { addressOf, templatesOf } from "../delivery/addressing.js";
import { asError, DeliveryQueue, invalid, Persistence, senderFor, Turns } from "../delivery/index.js";
import { requireCount, requireKnown, requireOneOf, requireText } from "../delivery/index.js";
import type { DeliveryLimits, Destination, Parcel, Report, StoredParcel } from "../delivery/index.js";
import { render, type TemplateContext } from "../templates/index.js";
import { archeoRecord, contentOf, errorText, internalRecord, metadataOf, type View } from "./contracts.js";
import { LEVELS, type Entry, type LogLevel, type LogStatus } from "./events.js";
import { contentHost, type ExternalContent, type Upload } from "./external-content.js";
import { FailedMessages } from "./failed-messages.js";
import { synchiveRecord, type DataId, type SyncHiveDefaults, type SyncHiveRecord } from "./synchive.js";

export interface SinkOptions {
  /** Names the sink's queue in the store, so keep it across restarts. Default: the contract. */
  readonly name?: string;
  readonly destination: Destination;
  /** Default "minimum". */
  readonly level?: LogLevel;
  /** Default "internal". */
  readonly contract?: "archeo" | "internal" | "synchive";
  /** These five are templates. */
  readonly tag?: string;
  readonly inboundMessageType?: string;
  readonly outboundMessageType?: string;
  readonly inboundDescription?: string;
  readonly outboundDescription?: string;
  /** Default false. */
  readonly metadata?: boolean;
  /** Default false. */
  readonly content?: boolean;
  /** Longer content is cut. Default 262,144. */
  readonly maxContentCharacters?: number;
  readonly externalContent?: ExternalContent;
  /** Default true. */
  readonly enabled?: boolean;
  readonly limits?: Partial<DeliveryLimits>;
}

export interface SinkHome {
  readonly store: Store;
  readonly name: string;
  readonly report: Report;
  readonly synchive?: SyncHiveDefaults;
}

const TEMPLATES = [
  "tag",
  "inboundMessageType",
  "outboundMessageType",
  "inboundDescription",
  "outboundDescription",
] as const;
const SWITCHES = ["metadata", "content", "enabled"] as const;
const OTHERS = ["name", "destination", "level", "contract", "maxContentCharacters", "externalContent", "limits"];
const MAX_UNCHECKED_RECORDS = 100_000;

/** Returns the sink's name. */
export function checkSink(options: SinkOptions, { synchive }: SinkHome): string {
  requireKnown(options, [...TEMPLATES, ...SWITCHES, ...OTHERS], "a sink");
  const contract = requireOneOf(options.contract ?? "internal", ["archeo", "internal", "synchive"], "contract");
  requireOneOf(options.level ?? "minimum", LEVELS, "level");
  requireCount(options.maxContentCharacters ?? 1, "maxContentCharacters");
  for (const name of SWITCHES) requireOneOf(options[name] ?? false, [true, false], name);
  for (const name of TEMPLATES) requireText(options[name] || name, name);
  if (options.externalContent && (!options.content || contract === "synchive")) {
    throw invalid("externalContent needs content: true, and the archeo or internal contract.");
  }
  if (contract === "synchive") {
    requireText(synchive?.integrationKey, "the log's synchive.integrationKey");
    requireOneOf(synchive?.mode, ["LIVE", "SANDBOX"], "the log's synchive.mode");
  }
  return requireText(options.name ?? contract, "a sink's name");
}

function contextOf(entry: Entry): TemplateContext {
  const { content, fileName, interchangeId, dataCollection, userDefinedProperties, at: now } = entry;
  const metadata = { ...metadataOf(entry), ...entry.metadata };
  return { content, fileName, interchangeId, metadata, dataCollection, userDefinedProperties, now };
}

/** Turns entries into one contract's records, and queues them for one destination. */
export class Sink {
  readonly queue: DeliveryQueue<object>;
  /** Most sinks have no macro, and then need no context for one. */
  private readonly templated: boolean;
  private readonly persistence: Persistence;
  private readonly turns = new Turns();
  /** By id: the records of error codes that this process is putting in the queue. */
  private readonly queuing = new Map<string, Promise<unknown>>();
  private readonly failed: FailedMessages | undefined;

  constructor(
    name: string,
    private readonly options: SinkOptions,
    private readonly home: SinkHome,
  ) {
    const { store, report } = home;
    const { contract, destination, externalContent, limits } = options;
    const queueName = `log/${home.name}/${name}`;
    const put = contract === "synchive" && typeof destination === "object" && destination && "url" in destination;
    const send = senderFor(put ? { method: "PUT", ...destination } : destination);
    const host = externalContent && contentHost(externalContent, limits?.maxAttempts, report);
    const texts = [
      ...TEMPLATES.map((each) => options[each]),
      ...templatesOf(destination),
      ...templatesOf(externalContent),
    ];
    this.templated = texts.some((text) => text?.includes("{"));
    this.persistence = new Persistence(report);
    if (contract === "synchive") this.failed = new FailedMessages(store, `failed:${queueName}`);
    this.queue = new DeliveryQueue<object>({
      name: queueName,
      store,
      limits,
      onError: report,
      send: host ? async (parcel, attempt) => send({ ...parcel, body: await host(parcel, attempt) }, attempt) : send,
    });
  }

  wants(level: LogLevel, status: LogStatus): boolean {
    const own = this.options.level ?? "minimum";
    return status === "Error" || (own !== "none" && LEVELS.indexOf(level) <= LEVELS.indexOf(own));
  }

  /** Copies what it needs from the entry before it returns. `checked` is the record of an application's own event. */
  async write(entry: Entry, checked?: SyncHiveRecord): Promise<unknown> {
    const { failed, queue, turns } = this;
    if (!this.wants(entry.level, entry.status)) return;
    const context = this.templated ? contextOf(entry) : {};
    if (!failed) return queue.push(this.parcelOf(entry, context));

    const body = checked ?? this.automaticRecord(entry);
    if (!body) return;
    if (turns.size >= MAX_UNCHECKED_RECORDS) {
      throw new SocketGDError("QUEUE_FULL", "Too many SyncHive events wait for the store. Check it.");
    }
    const parcel = {
      id: randomUUID(),
      key: entry.interchangeId,
      interchangeId: entry.interchangeId,
      body,
      ...addressOf(this.options.destination, context),
    };
    const { stored } = await turns.take(parcel.key, () => this.admit(parcel, failed));
    return stored;
  }

  async finish(method: "flushed" | "drained" | "close"): Promise<void> {
    if (method === "close") this.persistence.stop();
    await this.turns.settled();
    await this.queue[method]();
    await Promise.allSettled(this.queuing.values());
  }

  /** It does not wait for the queue, so that the next event's turn can start. */
  private async admit(
    parcel: StoredParcel<SyncHiveRecord>,
    failed: FailedMessages,
  ): Promise<{ stored: Promise<unknown> }> {
    const { unqueued, refusal } = await this.persistence.run(() => failed.admit(parcel));
    if (!refusal) return { stored: unqueued ? this.queueErrorCode(unqueued, failed) : this.queue.push(parcel) };
    // A crash or a full queue can have kept back the very record that bars this one.
    if (unqueued && !this.queuing.has(unqueued.id)) this.queueErrorCode(unqueued, failed).catch(this.home.report);
    throw refusal;
  }

  private queueErrorCode(parcel: StoredParcel<SyncHiveRecord>, failed: FailedMessages): Promise<unknown> {
    const queued = this.queue
      .push(parcel)
      .then(() => this.persistence.run(() => failed.queued(parcel.body)).catch(this.home.report))
      .finally(() => this.queuing.delete(parcel.id));
    this.queuing.set(parcel.id, queued);
    return queued;
  }

  /** Only a message that names its record can be logged to SyncHive. */
  private automaticRecord(entry: Entry): SyncHiveRecord | undefined {
    const { synchive, content, message: detail, interchangeId: correlationId, at: generatedAt } = entry;
    const dataId = (content as { dataId?: DataId } | undefined)?.dataId;
    if (!synchive || dataId?.["@type"] !== "DataReference") return undefined;
    if (synchive.lifeCycleStage?.startsWith("OUTBOUND") && !dataId.iri) return undefined;
    const technicalInfo = errorText(entry) ?? undefined;
    const event = { ...synchive, dataId, detail, technicalInfo, correlationId, generatedAt };
    return synchiveRecord(event, this.home.synchive);
  }

  private parcelOf(entry: Entry, context: TemplateContext): Parcel<object> {
    const { options } = this;
    const side = entry.status === "Success" && entry.step && (entry.step === "first" ? "inbound" : "outbound");
    const view: View = {
      tag: this.fill(options.tag, context) ?? "",
      messageType: side ? this.fill(options[`${side}MessageType`], context) : undefined,
      description: side ? this.fill(options[`${side}Description`], context) : undefined,
      content: options.content ? contentOf(entry.content, options.maxContentCharacters ?? 262_144) : undefined,
      metadata: options.metadata ?? false,
    };
    const archeo = options.contract === "archeo";
    let note: Upload | undefined;
    if (options.externalContent && view.content) {
      const without = archeo ? archeoRecord(entry, { ...view, content: undefined }).bodyContent : null;
      note = { field: archeo ? "bodyContent" : "logContent", without, ...addressOf(options.externalContent, context) };
    }
    const body = archeo ? archeoRecord(entry, view) : internalRecord(entry, view);
    return {
      key: entry.interchangeId,
      interchangeId: entry.interchangeId,
      body,
      note,
      ...addressOf(options.destination, context),
    };
  }

  /** A label that cannot be made must not cost the record. */
  private fill(template: string | undefined, context: TemplateContext): string | undefined {
    try {
      return template ? render(template, context) : undefined;
    } catch (cause) {
      this.home.report(asError(cause, "TEMPLATE_FAILED", "A sink's template failed"));
      return undefined;
    }
  }
}
