import { SocketGDError } from "../../index.js";
import type { Approval } from "./types.js";

/** A failure is sent and stored in this form. */
export interface Failure {
  readonly error: string;
  readonly message: string;
  readonly approval?: Approval;
}

/** A ConnectorError is a failed task. `error` is the code, as in a BL's errors; `code` is the same. */
export class ConnectorError extends SocketGDError {
  override readonly name: string = "ConnectorError";
  readonly error: string;
  declare readonly taskId?: string;
  /** With APPROVAL_DATA_MISMATCH, this is the approval as the source system has it now. */
  declare readonly approval?: Approval;

  constructor(code: string, message: string, about: { taskId?: string; approval?: Approval } = {}) {
    super(code, message);
    this.error = code;
    if (about.taskId) this.taskId = about.taskId;
    if (about.approval) this.approval = about.approval;
  }
}

export function errorOf({ error, message, approval }: Failure, taskId: string): ConnectorError {
  return new ConnectorError(error, message, { taskId, approval });
}

export function invalid(message: string): ConnectorError {
  return new ConnectorError("INVALID_ARGUMENT", message);
}

/** Returns the code in `error`, where a BL puts it. */
export function codeOf(thrown: unknown): string {
  const { error } = (thrown ?? {}) as { error?: unknown };
  if (typeof error === "string" && /^[\w.-]{1,100}$/.test(error)) return error;
  return thrown instanceof SocketGDError ? thrown.code : "TASK_FAILED";
}
