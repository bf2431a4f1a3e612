import { ConnectorError } from "./errors.js";
import type { TaskContext } from "./task-context.js";
import { isFields, type Fields } from "./types.js";
import { PART_BYTES } from "./wire.js";

const PARTS_IN_FLIGHT = 4;
const MAX_MEDIA_TYPE_LENGTH = 255;

function bytesOf(file: unknown): Uint8Array {
  if (ArrayBuffer.isView(file)) return new Uint8Array(file.buffer, file.byteOffset, file.byteLength);
  if (file instanceof ArrayBuffer) return new Uint8Array(file);
  if (file == null) throw new ConnectorError("ATTACHMENT_NOT_FOUND", "downloadAttachment returned nothing.");
  const expected = "a Uint8Array, alone or as { data, mediaType }";
  throw new ConnectorError("TASK_FAILED", `downloadAttachment must return ${expected}, not this ${typeof file}.`);
}

function describedFile(given: unknown): { file: Uint8Array; mediaType?: string } {
  if (!isFields(given) || ArrayBuffer.isView(given) || !("data" in given)) return { file: bytesOf(given) };
  const file = bytesOf(given.data);
  const mediaType: unknown = given.mediaType ?? "";
  if (typeof mediaType === "string" && mediaType.length <= MAX_MEDIA_TYPE_LENGTH) return { file, mediaType };
  throw new ConnectorError("TASK_FAILED", `mediaType must be text of up to ${MAX_MEDIA_TYPE_LENGTH} characters.`);
}

/** Sends the file in parts, so that its size is not bound by a message's. */
export async function sendAttachment(task: TaskContext, data: unknown): Promise<Fields> {
  const { file, mediaType } = describedFile(await task.connector.downloadAttachment(data, task.options));
  const totalBytes = file.length;
  let next = 0;
  const sendParts = async (): Promise<void> => {
    while (next * PART_BYTES < totalBytes) {
      const index = next++;
      await task.call("part", { index, totalBytes, bytes: file.subarray(index * PART_BYTES, next * PART_BYTES) });
    }
  };
  await Promise.all(Array.from({ length: PARTS_IN_FLIGHT }, sendParts));
  return { totalBytes, ...(mediaType && { mediaType }) };
}
