// An EventLog fills in each event's defaults and hands it to every sink. A failure to log the application's event
// rejects its call, and a failure to log the transport's goes to `onError` and never reaches the message.
import { AsyncLocalStorage } from "node:async_hooks";
import { randomUUID } from "node:crypto";
import { MemoryStore, type Observer } from "../../index.js";
import type { QueueView } from "../delivery/index.js";
import { asError, invalid, reporter, requireKnown, requireOneOf, requireText } from "../shared/errors.js";
import type { AdapterOptions, Report } from "../shared/errors.js";
import { correlation, currentInterchangeId, requireInterchangeId, storageOf, transportOf } from "../shared/targets.js";
import type { Target } from "../shared/targets.js";
import { watch } from "./activity.js";
import { EVENT_FIELDS, LEVELS, STATUSES } from "./events.js";
import type { Activity, LogEntry, LogEvent, LogLevel, LogStatus } from "./events.js";
import { checkSink, Sink, type SinkOptions } from "./sink.js";
import { EVENT_CODES } from "./synchive-codes.js";
import { modeOfPayload, synchiveRecord } from "./synchive.js";
import type { SyncHiveDefaults, SyncHiveEvent, SyncHiveRecord } from "./synchive.js";

export interface EventLogOptions extends AdapterOptions {
  readonly sinks: readonly SinkOptions[];
  /** The default is the SocketGD's name, or "hub". */
  readonly name?: string;
  /** These three override what the transport knows, but not what an application's event says. */
  readonly transactionType?: string;
  readonly sender?: string;
  readonly receiver?: string;
  readonly environment?: string;
  /** A sink with the SyncHive contract needs these defaults. */
  readonly synchive?: SyncHiveDefaults;
}

type Parties = Pick<LogEvent, "transactionType" | "sender" | "receiver">;

const OPTIONS = [
  "sinks",
  "store",
  "name",
  "transactionType",
  "sender",
  "receiver",
  "environment",
  "synchive",
  "onError",
];

/** This context holds the mode of the record that is being handled. */
const handledMode = new AsyncLocalStorage<SyncHiveDefaults["mode"] | undefined>();
const modeObserver: Observer = { delivering: ({ data }, deliver) => handledMode.run(modeOfPayload(data), deliver) };

/** Waits for all, so that one failure does not hide whether the others were stored. */
async function all(promises: Promise<unknown>[]): Promise<void> {
  for (const result of await Promise.allSettled(promises)) if (result.status === "rejected") throw result.reason;
}

function statusOf({ eventCode, outcome }: SyncHiveRecord): LogStatus {
  if (eventCode.endsWith("N")) return outcome === "FILTERED" ? "Terminated" : "Success";
  return eventCode.endsWith("E") ? "Error" : "Warning";
}

export class EventLog {
  readonly #options: EventLogOptions;
  readonly #name: string;
  readonly #sinks = new Map<string, Sink>();
  readonly #report: Report;
  readonly #stops: (() => unknown)[] = [];
  #order = 0;

  constructor(target: Target | null, options: EventLogOptions) {
    requireKnown(options, OPTIONS, "the event log's options");
    if (!Array.isArray(options.sinks)) throw invalid("Set sinks to an array.");
    const transport = target === null ? undefined : transportOf(target);
    const defaults = storageOf(transport);
    const { name = defaults.name, store = defaults.store ?? new MemoryStore(), synchive } = (this.#options = options);
    this.#name = requireText(name, "name");
    this.#report = reporter(options.onError);
    const log = { store, name, report: this.#report, synchive };
    try {
      for (const sink of options.sinks as readonly SinkOptions[]) {
        const sinkName = checkSink(sink, log);
        if (sink.enabled === false) continue;
        if (this.#sinks.has(sinkName)) throw invalid(`Two sinks are named "${sinkName}". Give each its own name.`);
        this.#sinks.set(sinkName, new Sink(sinkName, sink, log));
      }
    } catch (error) {
      void this.close();
      throw error;
    }
    if (target && transport) {
      this.#stops = watch(target, transport, {
        wants: (level, status) => this.#wants(level, status),
        record: (activity) => this.#record(activity),
      });
      this.#stops.push(transport.observe({ ...correlation }));
      if (synchive) this.#stops.push(transport.observe({ ...modeObserver }));
    }
  }

  /** Adds an application's own event. Resolves once every sink that wants it has it in the store. */
  async write(event: LogEvent): Promise<void> {
    requireKnown(event, EVENT_FIELDS, "a log event");
    requireText(event.message, "message");
    requireOneOf(event.status ?? "Success", STATUSES, "status");
    requireOneOf(event.level ?? "standard", LEVELS, "level");
    requireOneOf(event.direction ?? "outbound", ["inbound", "outbound"], "direction");
    requireOneOf(event.step ?? "first", ["first", "last"], "step");
    if (event.interchangeId !== undefined) requireInterchangeId(event.interchangeId);
    return this.#write(event);
  }

  /** Adds an event in SyncHive's terms. Sinks with other contracts get it too. */
  async synchive(event: SyncHiveEvent): Promise<void> {
    return this.#writeRecord(this.#check(event));
  }

  /**
   * Logs each message of a batch by itself, with `shared` under each one's own fields. Nothing is logged unless all
   * are valid, and a message that has already failed does not stop the others.
   */
  async synchiveBatch(shared: Partial<SyncHiveEvent>, messages: readonly Partial<SyncHiveEvent>[]): Promise<void> {
    if (!Array.isArray(messages)) throw invalid("Pass the batch's messages as an array.");
    const records = messages.map((message) => this.#check({ ...shared, ...message }));
    const subjects = new Set(records.map((each) => JSON.stringify([each.correlationId, each.dataId, each.stream])));
    if (subjects.size < records.length) throw invalid("Give each message of a batch its own correlationId or dataId.");
    return all(records.map((record) => this.#writeRecord(record)));
  }

  /** Returns a sink's queue, for its counts and dead letters. */
  queue(sinkName: string): QueueView {
    return (this.#sinks.get(requireOneOf(sinkName, [...this.#sinks.keys()], "the sink's name")) as Sink).queue;
  }

  /** Resolves once every event so far is in the store, or has been reported. */
  flushed(): Promise<void> {
    return this.#eachQueue("flushed");
  }

  /** Resolves once every record has been sent or dead-lettered. */
  drained(): Promise<void> {
    return this.#eachQueue("drained");
  }

  /** Stops logging. Call it after closing the target, and before closing the store. */
  close(): Promise<void> {
    for (const stop of this.#stops.splice(0)) stop();
    return this.#eachQueue("close");
  }

  #wants(level: LogLevel, status: LogStatus): boolean {
    for (const sink of this.#sinks.values()) if (sink.wants(level, status)) return true;
    return false;
  }

  #eachQueue(method: "flushed" | "drained" | "close"): Promise<void> {
    return all([...this.#sinks.values()].map((sink) => sink.finish(method)));
  }

  #check(event: Partial<SyncHiveEvent>): SyncHiveRecord {
    const correlationId = event?.correlationId ?? currentInterchangeId();
    const mode = event?.mode ?? handledMode.getStore();
    const record = synchiveRecord({ ...event, correlationId, mode }, this.#options.synchive);
    requireInterchangeId(correlationId);
    return record;
  }

  #writeRecord(record: SyncHiveRecord): Promise<void> {
    const activity: Activity = {
      message: record.detail || EVENT_CODES[record.eventCode],
      status: statusOf(record),
      level: "minimum",
      interchangeId: record.correlationId,
      direction: record.direction === "INBOUND" ? "inbound" : "outbound",
      error: record.eventCode.endsWith("N") ? undefined : record.technicalInfo,
      metadata: { EventCode: record.eventCode, LifeCycleStage: record.lifeCycleStage, Outcome: record.outcome },
    };
    return this.#write(activity, record);
  }

  #record(activity: Activity): void {
    const entry = this.#entryOf(activity, this.#options, activity);
    for (const sink of this.#sinks.values()) {
      sink.write(entry).catch((cause) => {
        const error = asError(cause, "LOG_FAILED", "An event was not logged");
        if (error.code !== "ALREADY_FAILED") this.#report(error);
      });
    }
  }

  #write(activity: Activity, record?: SyncHiveRecord): Promise<void> {
    const entry = this.#entryOf(activity, activity, this.#options);
    return all([...this.#sinks.values()].map((sink) => sink.write(entry, record)));
  }

  /** Each field is named, because V8 takes longer to spread an object and add to it than to handle a small message. */
  #entryOf(event: Activity, preferred: Parties, fallback: Parties): LogEntry {
    const { status = event.error === undefined ? "Success" : "Error", level = "standard" } = event;
    return {
      message: event.message,
      step: event.step,
      content: event.content,
      error: event.error,
      fileName: event.fileName,
      metadata: event.metadata,
      dataCollection: event.dataCollection,
      userDefinedProperties: event.userDefinedProperties,
      synchive: event.synchive,
      status,
      level,
      interchangeId: event.interchangeId ?? currentInterchangeId() ?? randomUUID(),
      origin: event.origin ?? "application",
      direction: event.direction ?? "outbound",
      transactionType: preferred.transactionType ?? fallback.transactionType,
      sender: preferred.sender ?? fallback.sender,
      receiver: preferred.receiver ?? fallback.receiver,
      at: new Date(),
      order: this.#wants(level, status) ? this.#order++ : -1,
      environment: this.#options.environment ?? "",
      logName: this.#name,
    };
  }
}

/** With `null` for the target, the log takes only the application's own events. */
export function createEventLog(target: Target | null, options: EventLogOptions): EventLog {
  return new EventLog(target, options);
}
