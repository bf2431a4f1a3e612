// A Sink turns log entries into one contract's records, and queues them for one destination, in order for each
// interchange id. A SyncHive sink also refuses any other code for a message that has had an error code.
import { randomUUID } from "node:crypto";
import { SocketGDError, type Store } from "../../index.js";
import { addressOf, DeliveryQueue, preferPut, senderFor, templatesOf } from "../delivery/index.js";
import type { DeliveryLimits, Destination, OutgoingRecord, QueuedRecord, Send } from "../delivery/index.js";
import { asError, invalid, requireCount, requireKnown, requireOneOf, requireText } from "../shared/errors.js";
import type { Report } from "../shared/errors.js";
import { KeyedMutex } from "../shared/keyed-mutex.js";
import { StoreRetry } from "../shared/store-retry.js";
import { render, type TemplateContext } from "../templates/index.js";
import { contentOf } from "./content.js";
import { CONTRACTS, errorText, metadataOf, type SinkView } from "./contracts.js";
import { LEVELS, type LogEntry, type LogLevel, type LogStatus } from "./events.js";
import { contentUploader, type ExternalContent } from "./external-content.js";
import { FailedMessages } from "./failed-messages.js";
import { modeOfPayload, synchiveRecord, type DataId, type SyncHiveDefaults, type SyncHiveRecord } from "./synchive.js";

export interface SinkOptions {
  /** The name identifies the sink's queue in the store, so keep it across restarts. The default is the contract. */
  readonly name?: string;
  readonly destination: Destination;
  /** The default is "minimum". */
  readonly level?: LogLevel;
  /** The default is "internal". "archeo-api" is for Archeo itself, and "archeo" for a receiver of ConnXio's webhook. */
  readonly contract?: "archeo" | "archeo-api" | "internal" | "synchive";
  /** These five are templates. */
  readonly tag?: string;
  readonly inboundMessageType?: string;
  readonly outboundMessageType?: string;
  readonly inboundDescription?: string;
  readonly outboundDescription?: string;
  /** The default is false. */
  readonly metadata?: boolean;
  /** The default is false. */
  readonly content?: boolean;
  /** Longer content is cut, unless it is hosted externally. The default is 262,144. */
  readonly maxContentCharacters?: number;
  readonly externalContent?: ExternalContent;
  /** The default is true. */
  readonly enabled?: boolean;
  readonly limits?: Partial<DeliveryLimits>;
}

export interface LogSettings {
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
/** Messages never wait for the log, so its queue has room for both records of each in a burst of 100,000. */
const QUEUE_LIMITS = { maxQueuedRecords: 250_000, maxQueuedBytes: 256 * 1024 * 1024 };

/** Returns the sink's name. */
export function checkSink(options: SinkOptions, { synchive }: LogSettings): string {
  requireKnown(options, [...TEMPLATES, ...SWITCHES, ...OTHERS], "a sink");
  const contract = requireOneOf(options.contract ?? "internal", [...Object.keys(CONTRACTS), "synchive"], "contract");
  requireOneOf(options.level ?? "minimum", LEVELS, "level");
  requireCount(options.maxContentCharacters ?? 1, "maxContentCharacters");
  for (const name of SWITCHES) requireOneOf(options[name] ?? false, [true, false], name);
  for (const name of TEMPLATES) requireText(options[name] || name, name);
  if (options.externalContent && (!options.content || contract === "synchive")) {
    throw invalid("externalContent needs content: true, and another contract than synchive.");
  }
  if (contract === "synchive") {
    requireText(synchive?.integrationKey, "the log's synchive.integrationKey");
    requireOneOf(synchive?.mode, ["LIVE", "SANDBOX"], "the log's synchive.mode");
  }
  return requireText(options.name ?? contract, "a sink's name");
}

function contextOf(entry: LogEntry): TemplateContext {
  const { content, fileName, interchangeId, dataCollection, userDefinedProperties, at: now } = entry;
  const metadata = { ...metadataOf(entry), ...entry.metadata };
  return { content, fileName, interchangeId, metadata, dataCollection, userDefinedProperties, now };
}

export class Sink {
  readonly queue: DeliveryQueue<object>;
  /** Most sinks have no macro, and then need no context for one. */
  private readonly templated: boolean;
  private readonly storeRetry: StoreRetry;
  private readonly mutex = new KeyedMutex();
  /** This map holds, by id, the records of error codes that this process is putting in the queue. */
  private readonly queuing = new Map<string, Promise<unknown>>();
  private readonly failed: FailedMessages | undefined;

  constructor(
    name: string,
    private readonly options: SinkOptions,
    private readonly log: LogSettings,
  ) {
    const { store, report } = log;
    const { contract, destination, externalContent, limits } = options;
    const queueName = `log/${log.name}/${name}`;
    const send = senderFor(contract === "synchive" ? preferPut(destination) : destination);
    const upload = externalContent && contentUploader(externalContent, limits?.maxAttempts, report);
    const texts = [
      ...TEMPLATES.map((each) => options[each]),
      ...templatesOf(destination),
      ...templatesOf(externalContent),
    ];
    this.templated = texts.some((text) => text?.includes("{"));
    this.storeRetry = new StoreRetry(report);
    if (contract === "synchive") this.failed = new FailedMessages(store, `failed:${queueName}`);
    const takesLists = contract === "archeo-api";
    const sendOne: Send<object> = (record, attempt) =>
      send(takesLists ? { ...record, body: [record.body] } : record, attempt);
    this.queue = new DeliveryQueue<object>({
      name: queueName,
      store,
      limits,
      defaultLimits: QUEUE_LIMITS,
      onError: report,
      send: upload
        ? async (record, attempt) => sendOne({ ...record, body: await upload(record, attempt) }, attempt)
        : sendOne,
      sendList: takesLists ? send : undefined,
    });
  }

  wants(level: LogLevel, status: LogStatus): boolean {
    const own = this.options.level ?? "minimum";
    return status === "Error" || (own !== "none" && LEVELS.indexOf(level) <= LEVELS.indexOf(own));
  }

  /** Copies what it needs from the entry before it returns. `checked` is the record of an application's own event. */
  async write(entry: LogEntry, checked?: SyncHiveRecord): Promise<unknown> {
    const { failed, queue, mutex } = this;
    if (!this.wants(entry.level, entry.status)) return;
    const context = this.templated ? contextOf(entry) : {};
    if (!failed) return queue.push(this.recordOf(entry, context));

    const body = checked ?? this.automaticRecord(entry);
    if (!body) return;
    if (mutex.size >= QUEUE_LIMITS.maxQueuedRecords) {
      throw new SocketGDError("QUEUE_FULL", "Too many SyncHive events wait for the store. Check it.");
    }
    const record = { id: randomUUID(), body, ...this.routingOf(entry, context) };
    const { stored } = await mutex.run(record.key, () => this.admit(record, failed));
    return stored;
  }

  async finish(method: "flushed" | "drained" | "close"): Promise<void> {
    if (method === "close") this.storeRetry.stop();
    await this.mutex.settled();
    await this.queue[method]();
    await Promise.allSettled(this.queuing.values());
  }

  /** The push is returned and not awaited, so that the next event's check can start. */
  private async admit(
    record: QueuedRecord<SyncHiveRecord>,
    failed: FailedMessages,
  ): Promise<{ stored: Promise<unknown> }> {
    const { unqueued, refusal } = await this.storeRetry.run(() => failed.admit(record));
    if (!refusal) return { stored: unqueued ? this.queueErrorCode(unqueued, failed) : this.queue.push(record) };
    // A crash or a full queue can have kept back the very record that bars this one.
    if (unqueued && !this.queuing.has(unqueued.id)) this.queueErrorCode(unqueued, failed).catch(this.log.report);
    throw refusal;
  }

  private queueErrorCode(record: QueuedRecord<SyncHiveRecord>, failed: FailedMessages): Promise<unknown> {
    const queued = this.queue
      .push(record)
      .then(() => this.storeRetry.run(() => failed.queued(record.body)).catch(this.log.report))
      .finally(() => this.queuing.delete(record.id));
    this.queuing.set(record.id, queued);
    return queued;
  }

  /** Only a message that names its record can be logged to SyncHive. */
  private automaticRecord(entry: LogEntry): SyncHiveRecord | undefined {
    const { synchive, content, message: detail, interchangeId: correlationId, at: generatedAt } = entry;
    const dataId = (content as { dataId?: DataId } | undefined)?.dataId;
    if (!synchive || dataId?.["@type"] !== "DataReference") return undefined;
    if (synchive.lifeCycleStage?.startsWith("OUTBOUND") && !dataId.iri) return undefined;
    const technicalInfo = errorText(entry) ?? undefined;
    const event = {
      ...synchive,
      mode: modeOfPayload(content),
      dataId,
      detail,
      technicalInfo,
      correlationId,
      generatedAt,
    };
    return synchiveRecord(event, this.log.synchive);
  }

  private recordOf(entry: LogEntry, context: TemplateContext): OutgoingRecord<object> {
    const { options } = this;
    const side = entry.status === "Success" && entry.step && (entry.step === "first" ? "inbound" : "outbound");
    const view: SinkView = {
      tag: this.fill(options.tag, context) ?? "",
      messageType: side ? this.fill(options[`${side}MessageType`], context) : undefined,
      description: side ? this.fill(options[`${side}Description`], context) : undefined,
      content: options.content ? contentOf(entry.content, options.maxContentCharacters ?? 262_144) : undefined,
      metadata: options.metadata ?? false,
    };
    const contract = CONTRACTS[(options.contract ?? "internal") as keyof typeof CONTRACTS];
    const body = contract.record(entry, view);
    const record = { body, ...this.routingOf(entry, context) };
    if (!options.externalContent || !view.content) return record;
    const { content, ...upload } = contract.upload(entry, { ...view, content: undefined }, view.content.whole);
    const isInRecord = content === Reflect.get(body, upload.field);
    const note = { ...upload, ...(!isInRecord && { content }), ...addressOf(options.externalContent, context) };
    return { ...record, note };
  }

  private routingOf({ interchangeId }: LogEntry, context: TemplateContext): Omit<OutgoingRecord, "body"> {
    return { key: interchangeId, interchangeId, ...addressOf(this.options.destination, context) };
  }

  /** A label that cannot be made must not cost the record. */
  private fill(template: string | undefined, context: TemplateContext): string | undefined {
    try {
      return template ? render(template, context) : undefined;
    } catch (cause) {
      this.log.report(asError(cause, "TEMPLATE_FAILED", "A sink's template failed"));
      return undefined;
    }
  }
}
