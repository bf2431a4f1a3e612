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
    const record = this.makeUnlessExists(raw);
    if (record) return record;
    throw badRecord("The record is marked with exists where its content is needed. Give the whole record.");
  }

  /** Returns nothing for a record that is marked `exists`, which stands for the backend's copy. Throws BAD_RECORD. */
  makeUnlessExists(raw: unknown): Approval | undefined {
    const { schemaTransformer, sourceIdPath, schemaId } = this.settings;
    if (!isFields(raw)) throw badRecord("The record is not an object.");
    // A marked record may hold little but its id, so it is not transformed.
    const shaped = schemaTransformer && !raw.error && !raw.exists ? this.transform(raw, "schemaTransformer") : raw;
    const { error, exists } = (shaped ?? {}) as Fields;
    if (error) throw badRecord(`The record is marked with error: ${textOf(error)}`);
    if (exists) return undefined;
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

  /** Returns the source id of a record that was marked or refused, if that much of it works. */
  salvageId(raw: unknown): string | undefined {
    const { schemaTransformer, sourceIdPath } = this.settings;
    let shaped: unknown;
    try {
      shaped = schemaTransformer && jslt.transform(raw, schemaTransformer, { continueOnError: true });
    } catch (thrown) {
      shaped = (thrown as Fields | null)?.result;
    }
    return sourceIdOf(shaped, sourceIdPath) ?? sourceIdOf(raw, sourceIdPath);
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

/** Unwraps what `getApproval` gave, which may be a query's list of one row or none. */
export function onlyRecord(found: unknown): unknown {
  return Array.isArray(found) ? found[0] : found;
}

/** The result changes with the record and with the action template, whose old signature would fail every action. */
export function signaturesOf({ signature }: Partial<Approval>): string {
  return `${signature?.sync}${String(signature?.action).slice(0, 16)}`;
}
