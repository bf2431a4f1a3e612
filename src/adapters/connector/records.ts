// eslint-disable-next-line @typescript-eslint/triple-slash-reference -- the declaration build reads only what is referred to
/// <reference path="./jslt.d.ts" />
import { createHash } from "node:crypto";
import jslt from "jslt";
import { textOf } from "../shared/errors.js";
import type { ControllerSettings } from "./config.js";
import { ConnectorError } from "./errors.js";
import { isFields, type Approval, type Fields } from "./types.js";

/** At three bytes a character, a bulk of this length still fits in one message. */
export const MAX_RECORD_LENGTH = 4_000_000;

function sortedJson(value: unknown): string {
  if (Array.isArray(value)) return `[${value.map(sortedJson).join(",")}]`;
  if (!isFields(value)) return JSON.stringify(value) ?? "null";
  if (typeof value.toJSON === "function") return sortedJson(value.toJSON());
  const keys = Object.keys(value).filter((key) => value[key] !== undefined);
  return `{${keys
    .sort()
    .map((key) => `${JSON.stringify(key)}:${sortedJson(value[key])}`)
    .join(",")}}`;
}

/** Returns the SHA-256 of the JSON with sorted keys. Backends store these, so the recipe must never change. */
export function hashOf(value: unknown): string {
  return createHash("sha256").update(sortedJson(value)).digest("hex");
}

export function sourceIdOf(record: unknown, path: string): string | undefined {
  const id = path.split(".").reduce((value, key) => (value as Fields | undefined)?.[key], record);
  const usable = (typeof id === "string" && id !== "") || Number.isFinite(id) || typeof id === "bigint";
  return usable ? String(id) : undefined;
}

/** Gives a record the `id` and `syncver` that the backend knows it by. */
export function identified(record: Approval, id: unknown, syncver: unknown): Approval {
  return { ...(id != null && { id }), ...(syncver != null && { syncver }), ...record } as Approval;
}

function badRecord(message: string): ConnectorError {
  return new ConnectorError("BAD_RECORD", message);
}

function asJson(this: Fields, key: string, value: unknown): unknown {
  if (typeof value === "bigint") return String(value);
  if (typeof value !== "object") return value;
  if (this[key] instanceof Uint8Array) return Buffer.from(this[key]).toString("base64");
  if (value instanceof Map || value instanceof Set || value instanceof Promise) {
    throw new Error(`"${key}" is a ${value.constructor.name}`);
  }
  return value;
}

/** Turns what a BL returns into approval records. */
export class RecordMaker {
  constructor(private readonly settings: ControllerSettings) {}

  /** Throws BAD_RECORD. */
  make(raw: unknown): Approval {
    const { schemaTransformer, sourceIdPath, schemaId } = this.settings;
    if (!isFields(raw)) throw badRecord("The record is not an object.");
    const shaped = schemaTransformer ? this.transform(raw, "schemaTransformer") : raw;
    if (!isFields(shaped) || sourceIdOf(shaped, sourceIdPath) === undefined) {
      throw badRecord(`The record has no text or number at ${sourceIdPath}. Check schemaTransformer and sourceIdPath.`);
    }
    const content = this.plain({
      schemaId: shaped.schemaId ?? raw.schemaId ?? schemaId,
      public: shaped.public ?? {},
      private: shaped.private,
    });
    const sync = hashOf(content);
    return {
      signature: { sync, action: this.settings.actionTemplate ? this.actionSignature(content) : sync },
      sourceUserId: hashOf(content.private.approver),
      ...content,
      ...(shaped.deleted === true && { deleted: true }),
    };
  }

  actionSignature({ schemaId, public: shown, private: kept }: Fields): string {
    const content = { schemaId, public: shown, private: kept };
    return hashOf(this.settings.actionTemplate ? this.transform(content, "actionTemplate") : content);
  }

  /** Returns the source id of a record that `make` refused, if that much of it works. */
  salvageId(raw: unknown): string | undefined {
    const { schemaTransformer, sourceIdPath } = this.settings;
    try {
      const shaped = schemaTransformer ? jslt.transform(raw, schemaTransformer, { continueOnError: true }) : raw;
      return sourceIdOf(shaped, sourceIdPath);
    } catch (thrown) {
      return sourceIdOf((thrown as Fields | null)?.result, sourceIdPath);
    }
  }

  private transform(data: unknown, template: "schemaTransformer" | "actionTemplate"): unknown {
    try {
      return jslt.transform(data, this.settings[template]);
    } catch (thrown) {
      throw badRecord(`${template} failed: ${textOf(thrown)}`);
    }
  }

  private plain(content: Fields): Pick<Approval, "schemaId" | "public" | "private"> {
    let text: string;
    try {
      text = JSON.stringify(content, asJson);
    } catch (thrown) {
      throw badRecord(`The record cannot be written as JSON: ${textOf(thrown)}`);
    }
    if (text.length <= MAX_RECORD_LENGTH) return JSON.parse(text);
    throw badRecord(`The record is longer than ${MAX_RECORD_LENGTH} characters. Offer its bulk as an attachment.`);
  }
}

export function isIterable(value: unknown): value is Iterable<unknown> | AsyncIterable<unknown> {
  return typeof value === "object" && value !== null && (Symbol.iterator in value || Symbol.asyncIterator in value);
}

/** Anything but a list is an error: taken for an empty one, it would delete every approval. */
export async function* pagesOf(fetched: unknown): AsyncGenerator<unknown[]> {
  const result = await fetched;
  const wrong = (what: string): ConnectorError =>
    new ConnectorError("TASK_FAILED", `fetch must give an array or an async iterable of arrays, but gave ${what}.`);
  if (Array.isArray(result)) return yield result;
  if (!isIterable(result)) throw wrong(result === null ? "null" : typeof result);
  for await (const page of result) {
    if (Array.isArray(page)) yield page;
    else if (isFields(page)) yield [page];
    else throw wrong(`a page that is ${page === null ? "null" : typeof page}`);
  }
}

/** Unwraps what `getApproval` gave, which may be a query's list of one row or none. */
export function onlyRecord(found: unknown): unknown {
  return Array.isArray(found) ? found[0] : found;
}

/** The result changes with the record and with the action template, whose old signature would fail every action. */
export function signaturesOf({ signature }: Partial<Approval>): string {
  return `${signature?.sync}${String(signature?.action).slice(0, 16)}`;
}
