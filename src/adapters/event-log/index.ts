export { currentInterchangeId, withInterchangeId } from "../delivery/index.js";
export { CONNECTOR_STAGES, EVENT_CODES, OUTCOMES, PLATFORM_STAGES } from "./glossary.js";
export { createEventLog } from "./log.js";

export type { DeadRecord, DeliveryLimits, Destination, HttpAuth, QueueStats, QueueView } from "../delivery/index.js";
export type { ArcheoRecord, InternalRecord } from "./contracts.js";
export type { LogEvent, LogLevel, LogStatus } from "./events.js";
export type { ExternalContent } from "./external-content.js";
export type { ConnectorStage, EventCode, LifeCycleStage, Outcome } from "./glossary.js";
export type { EventLog, EventLogOptions } from "./log.js";
export type { SinkOptions } from "./sink.js";
export type { DataId, SyncHiveDefaults, SyncHiveEvent, SyncHiveRecord } from "./synchive.js";
