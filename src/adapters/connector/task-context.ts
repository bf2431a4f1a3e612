import type { ControllerSettings } from "./config.js";
import type { Failure } from "./errors.js";
import type { RecordMaker } from "./records.js";
import type { Connector, Fields, SkippedRecord, TaskOptions } from "./types.js";
import type { Calls, Reply, Request } from "./wire.js";

/** A TaskContext is all that the code of one running task may use. */
export interface TaskContext {
  readonly connector: Connector;
  readonly settings: ControllerSettings;
  readonly records: RecordMaker;
  /** These options go to the BL. */
  readonly options: TaskOptions;
  /** These fields go out with each progress report. */
  readonly progress: Fields;
  call<Name extends keyof Calls>(name: Name, request: Omit<Request<Name>, "taskId">): Promise<Reply<Name>>;
  failureOf(thrown: unknown): Failure;
  skipped(record: SkippedRecord): void;
}
