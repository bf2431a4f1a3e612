import { DateTime } from "luxon";
import type { DataReference, LinkIdentities } from "../identities/index.js";
import { toJson } from "../shared/encoding.js";
import { invalid, requireKnown, requireOneOf, requireText } from "../shared/errors.js";
import { CONNECTOR_STAGES, EVENT_CODES, OUTCOMES, PLATFORM_STAGES } from "./synchive-codes.js";
import type { ConnectorStage, EventCode, Outcome } from "./synchive-codes.js";
import { cut } from "./text.js";

export type DataId = Omit<DataReference, "alternateIdentities">;

/** All of a connector's events have these in common. An event can set each for itself. */
export interface SyncHiveDefaults {
  readonly integrationKey: string;
  readonly mode: "LIVE" | "SANDBOX";
  readonly schemaVersion?: string;
}

type CodeAndOutcome =
  | { readonly eventCode: Extract<EventCode, `${string}E`>; readonly outcome: "FAILED" }
  | { readonly eventCode: Extract<EventCode, `${string}W`>; readonly outcome: Outcome }
  | { readonly eventCode: Extract<EventCode, `${string}N`>; readonly outcome: Exclude<Outcome, "RETRYING" | "FAILED"> };

interface SyncHiveDetails extends Partial<SyncHiveDefaults> {
  readonly lifeCycleStage: ConnectorStage;
  /** The default is the stage's. */
  readonly direction?: "INBOUND" | "OUTBOUND";
  /** The default is the interchange id of the message being handled. */
  readonly correlationId?: string;
  readonly dataId: DataId;
  /** These two default to the `dataId`'s. */
  readonly schemaName?: string;
  readonly shapeName?: string;
  readonly generatedAt?: Date | string;
  readonly detail?: string;
  readonly technicalInfo?: string;
  readonly stream?: string;
  readonly customData?: unknown;
  readonly linkIdentities?: LinkIdentities;
}

export type SyncHiveEvent = CodeAndOutcome & SyncHiveDetails;

type Filled = "direction" | "correlationId" | "schemaName" | "shapeName" | "integrationKey" | "mode";
export type SyncHiveRecord = SyncHiveEvent & Required<Pick<SyncHiveDetails, Filled>> & { readonly generatedAt: string };

const FIELDS = [
  ...["eventCode", "direction", "lifeCycleStage", "outcome", "generatedAt", "detail", "technicalInfo", "correlationId"],
  ...["dataId", "integrationKey", "shapeName", "mode", "stream", "schemaName", "schemaVersion", "customData"],
  "linkIdentities",
];
const TIME_FORMAT = "yyyy-MM-dd HH:mm:ss.SSS ZZZ";
const MAX_DETAIL_LENGTH = 3000;
const MAX_TECHNICAL_INFO_LENGTH = 2000;

/** Returns the mode that a message's payload gives its record, if it gives one. */
export function modeOfPayload(payload: unknown): SyncHiveDefaults["mode"] | undefined {
  const mode = (payload as { mode?: unknown } | null | undefined)?.mode;
  return mode === "LIVE" || mode === "SANDBOX" ? mode : undefined;
}

function timeOf(given: Date | string): string {
  const options = { setZone: true, locale: "en-US", numberingSystem: "latn", outputCalendar: "gregory" } as const;
  let time: DateTime | undefined;
  if (given instanceof Date) time = DateTime.fromJSDate(given).reconfigure(options);
  else if (/:.*(Z|[+-]\d\d(:?\d\d)?)$/.test(given)) {
    time = DateTime.fromISO(given.replace(" ", "T").replace(" ", ""), options);
  }
  if (time?.isValid) return time.toFormat(TIME_FORMAT);
  throw invalid('Set generatedAt to a Date, or to a time with an offset, like "2031-02-03 04:05:06.007 +0100".');
}

function checkDataId(dataId: DataId | undefined, direction: string): asserts dataId is DataId {
  if (dataId?.["@type"] !== "DataReference") throw invalid('Set dataId to an object whose "@type" is "DataReference".');
  const { iri, externalIdentities = [] } = dataId;
  requireText(dataId.schemaName, "dataId.schemaName");
  requireText(dataId.shapeName, "dataId.shapeName");
  if (!Array.isArray(externalIdentities)) throw invalid("Set dataId.externalIdentities to an array.");
  for (const identity of externalIdentities as NonNullable<DataId["externalIdentities"]>) {
    requireText(identity?.integrationKey, "the integrationKey of each external identity");
    requireText(identity.externalId, "the externalId of each external identity");
  }
  if (iri !== undefined) requireText(iri, "dataId.iri");
  else if (direction === "OUTBOUND") throw invalid("An OUTBOUND event needs an iri in its dataId.");
  else if (externalIdentities.length === 0) throw invalid("An INBOUND event needs an iri or an external identity.");
}

function checkCodeAndOutcome(event: Partial<SyncHiveEvent>): void {
  const level = requireOneOf(event.eventCode, Object.keys(EVENT_CODES), "eventCode").at(-1);
  const outcome = requireOneOf(event.outcome, OUTCOMES, "outcome");
  if (outcome === "RETRYING" && level !== "W") throw invalid("Use a warning code (ending in W) while RETRYING.");
  if (level === "E" && outcome !== "FAILED") throw invalid("An error code is final, so its outcome must be FAILED.");
  if (level === "N" && outcome === "FAILED") throw invalid("Use an error or warning code with the outcome FAILED.");
}

function checkLinks(links: LinkIdentities | undefined): void {
  if (links === undefined) return;
  requireText(links?.integrationKey, "linkIdentities.integrationKey");
  if (!Array.isArray(links.linkIdentities)) throw invalid("Set linkIdentities.linkIdentities to an array.");
  for (const link of links.linkIdentities as LinkIdentities["linkIdentities"]) {
    requireText(link?.iri, "the iri of each link");
    requireText(link.externalId, "the externalId of each link");
  }
}

function optionalText(value: unknown, what: string, maxLength = Infinity): string | undefined {
  if (value === undefined || typeof value === "string") return value && cut(value, maxLength);
  throw invalid(`Set ${what} to a string.`);
}

/** Checks an event against every rule of the contract, and returns a copy in the form that is sent. */
export function synchiveRecord(event: Partial<SyncHiveEvent>, defaults?: SyncHiveDefaults): SyncHiveRecord {
  requireKnown(event, FIELDS, "a SyncHive event");
  const { eventCode, outcome, lifeCycleStage, dataId, customData, linkIdentities } = event;
  checkCodeAndOutcome(event);
  if (PLATFORM_STAGES.includes(lifeCycleStage as never)) {
    throw invalid(`Only the platform logs the stage ${lifeCycleStage}. Use one of: ${CONNECTOR_STAGES.join(", ")}.`);
  }
  const [direction] = requireOneOf(lifeCycleStage, CONNECTOR_STAGES, "lifeCycleStage").split("_");
  if ((event.direction ?? direction) !== direction)
    throw invalid(`Set direction to ${direction}, as the stage has it.`);
  checkDataId(dataId, direction);
  checkLinks(linkIdentities);
  const record = {
    eventCode,
    direction,
    lifeCycleStage,
    outcome,
    generatedAt: timeOf(event.generatedAt ?? new Date()),
    detail: optionalText(event.detail, "detail", MAX_DETAIL_LENGTH),
    technicalInfo: optionalText(event.technicalInfo, "technicalInfo", MAX_TECHNICAL_INFO_LENGTH),
    correlationId: requireText(event.correlationId, "correlationId"),
    dataId,
    integrationKey: requireText(event.integrationKey ?? defaults?.integrationKey, "integrationKey"),
    shapeName: requireText(event.shapeName ?? dataId.shapeName, "shapeName"),
    mode: requireOneOf(event.mode ?? defaults?.mode, ["LIVE", "SANDBOX"], "mode"),
    stream: optionalText(event.stream, "stream"),
    schemaName: requireText(event.schemaName ?? dataId.schemaName, "schemaName"),
    schemaVersion: optionalText(event.schemaVersion ?? defaults?.schemaVersion, "schemaVersion"),
    customData,
    linkIdentities,
  };
  try {
    return JSON.parse(toJson(record)) as SyncHiveRecord;
  } catch {
    throw invalid("Set customData to something that JSON can hold.");
  }
}
