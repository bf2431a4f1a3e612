// socketgd/event-log sends what a transport, a connector or the application does to sinks, each in its own contract.
// Each sink has its own queue in the store, so a slow one holds up neither the messages nor the other sinks.
export { currentInterchangeId, withInterchangeId } from "../shared/targets.js";
export { CONNECTOR_STAGES, EVENT_CODES, OUTCOMES, PLATFORM_STAGES } from "./synchive-codes.js";
export { createEventLog } from "./log.js";

export type { DeadRecord, DeliveryLimits, Destination, HttpAuth, QueueStats, QueueView } from "../delivery/index.js";
export type { ArcheoRecord, ArcheoStep, InternalRecord } from "./contracts.js";
export type { LogEvent, LogLevel, LogStatus } from "./events.js";
export type { ExternalContent } from "./external-content.js";
export type { ConnectorStage, EventCode, LifeCycleStage, Outcome } from "./synchive-codes.js";
export type { EventLog, EventLogOptions } from "./log.js";
export type { SinkOptions } from "./sink.js";
export type { DataId, SyncHiveDefaults, SyncHiveEvent, SyncHiveRecord } from "./synchive.js";
