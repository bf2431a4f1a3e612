// socketgd/connector lets a ConnectorBackend on a hub run tasks on a ConnectorController beside a source system. The
// hub's store holds each task, the connector's business logic (BL) does the work, and an action runs at most once.
export { checkCredentials, connectorAuth, identifyConnector } from "./auth.js";
export { ConnectorBackend } from "./backend.js";
export { ConnectorController } from "./controller.js";
export { ConnectorError } from "./errors.js";
export { connectorSocketOptions } from "./socket-options.js";

export type { ApiCredentials } from "./auth.js";
export type { BackendOptions, CallOptions, LateResult, SyncRequest, TaskPromise } from "./backend.js";
export type { CollectOptions } from "./result-collector.js";
export type { CaprizaConfig, ConnectorConfig, ControllerSettings } from "./config.js";
export type { TlsOptions as ConnectorTls } from "../shared/http-agent.js";
export type { ControllerOptions } from "./controller.js";
export type { ConnectorSocketOptions } from "./socket-options.js";
export type {
  ActionData,
  ActionResult,
  Approval,
  Attachment,
  BlLogger,
  Connector,
  ControllerEvent,
  FetchCallback,
  InitOptions,
  Logger,
  Progress,
  SkippedRecord,
  SyncResult,
  TaskKind,
  TaskOptions,
} from "./types.js";
