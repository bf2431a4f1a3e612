export { checkCredentials, connectorAuth, identifyConnector } from "./auth.js";
export { ConnectorBackend } from "./backend.js";
export { ConnectorController } from "./controller.js";
export { ConnectorError } from "./errors.js";

export type { ApiCredentials } from "./auth.js";
export type { BackendOptions, CallOptions, LateResult, SyncRequest, TaskPromise } from "./backend.js";
export type { CollectOptions } from "./collector.js";
export type { CaprizaConfig, ConnectorConfig, ControllerSettings } from "./config.js";
export type { ControllerOptions } from "./controller.js";
export type {
  ActionData,
  ActionResult,
  Approval,
  BlLogger,
  Connector,
  ControllerEvent,
  InitOptions,
  Logger,
  Progress,
  SkippedRecord,
  SyncResult,
  TaskKind,
  TaskOptions,
} from "./types.js";
