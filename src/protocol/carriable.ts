import { viewOf } from "./bytes.js";
import { SocketGDError } from "./errors.js";

/** With the `u` flag, a pair is one character outside this range. Older Hermes cannot parse `\p{Surrogate}`. */
const LONE_SURROGATE = /[\ud800-\udfff]/u;
export const BYTE_ORDER_MARK = 0xfeff;

export const isWellFormed: (text: string) => boolean =
  "isWellFormed" in String.prototype
    ? (text) => (text as string & { isWellFormed(): boolean }).isWellFormed()
    : (text) => !LONE_SURROGATE.test(text);

/**
 * Turns a value into one that msgpackr carries faithfully, or refuses it. It follows JSON where JSON keeps the
 * meaning (`toJSON`, boxed primitives, undefined properties), and copies only what it has to change.
 */
export class Carriable {
  /** Roughly the encoded size, counting a character as one byte. */
  sizeHint = 0;
  /** A string or key has been met that msgpackr would alter. */
  needsEscape = false;

  constructor(private readonly maxLevels: number) {}

  from(value: unknown, key: string | number, level: number): unknown {
    switch (typeof value) {
      case "string":
        return this.#text(value);
      case "object":
        return value === null ? null : this.#object(value, key, level, true);
      case "function":
      case "symbol":
        throw refusal(`a ${typeof value}`, key, "Leave it out");
      default:
        this.sizeHint += 9;
        return value;
    }
  }

  #text(text: string): string {
    this.sizeHint += text.length + 5;
    if (!isWellFormed(text) || text.charCodeAt(0) === BYTE_ORDER_MARK) this.needsEscape = true;
    return text;
  }

  #object(value: object, key: string | number, level: number, honourToJSON: boolean): unknown {
    const prototype: unknown = Object.getPrototypeOf(value);
    const plain = prototype === Object.prototype;
    const array = !plain && Array.isArray(value);
    const kind = plain || array ? "Object" : Object.prototype.toString.call(value).slice(8, -1);
    if (kind !== "Object" && (ArrayBuffer.isView(value) || kind.endsWith("ArrayBuffer"))) {
      this.sizeHint += (value as ArrayBuffer).byteLength + 5;
      return viewOf(value as ArrayBuffer);
    }
    const { toJSON } = value as { toJSON?: unknown };
    if (kind === "Date" && (toJSON === Date.prototype.toJSON || !honourToJSON || !(value instanceof Date))) {
      this.sizeHint += 15;
      return new Date((value as Date).getTime());
    }
    if (honourToJSON && typeof toJSON === "function") {
      const json: unknown = toJSON.call(value, String(key));
      return typeof json === "object" && json ? this.#object(json, key, level, false) : this.from(json, key, level);
    }
    if (level >= this.maxLevels) {
      throw refusal(`a cycle, or over ${this.maxLevels} levels`, key, "Flatten it or raise maxNestingLevels");
    }
    this.sizeHint += 5;
    if (array) return this.#elements(value, level + 1, prototype === Array.prototype);
    if (kind !== "Object") {
      if (/^(Number|String|Boolean|BigInt)$/.test(kind)) return this.from(value.valueOf(), key, level);
      // These keep their content out of reach of their properties, so they would arrive empty.
      if (Object.keys(value).length === 0 || /^(Error|Map|Set|Promise|Blob|File)$/.test(kind)) {
        throw refusal(`a value of type ${kind}`, key, "Convert it to plain data or bytes, or give it a toJSON");
      }
    }
    return this.#properties(value as Record<string, unknown>, level + 1, plain);
  }

  #elements(source: unknown[], level: number, plain: boolean): unknown[] {
    let result = plain ? source : Array.from(source);
    for (let index = 0; index < source.length; index++) {
      const element = source[index];
      const carried = this.from(element, index, level);
      if (carried === element) continue;
      if (result === source) result = source.slice();
      result[index] = carried;
    }
    return result;
  }

  #properties(source: Record<string, unknown>, level: number, plain: boolean): object {
    let result = plain ? source : { ...source };
    for (const key in source) {
      if (!Object.prototype.hasOwnProperty.call(source, key)) continue;
      if (this.#text(key) === "__proto__") this.needsEscape = true;
      const property = source[key];
      const carried = typeof property === "string" ? this.#text(property) : this.from(property, key, level);
      if (carried === property && carried !== undefined) continue;
      if (result === source) result = { ...source };
      if (carried === undefined) delete result[key];
      else result[key] = carried;
    }
    return result;
  }
}

function refusal(what: string, key: string | number, remedy: string): SocketGDError {
  const where = key === "" ? "" : ` (at ${JSON.stringify(String(key).slice(0, 80))})`;
  return new SocketGDError("UNENCODABLE", `The payload holds ${what}${where}, which cannot be sent. ${remedy}.`, {
    delivered: "no",
  });
}

/** Rebuilds a carriable value with every string and key converted. */
export function mapStrings(value: unknown, convert: (text: string) => string): unknown {
  if (typeof value === "string") return convert(value);
  if (Array.isArray(value)) return Array.from(value, (element) => mapStrings(element, convert));
  if (typeof value !== "object" || !value || Object.getPrototypeOf(value) !== Object.prototype) return value;
  return Object.fromEntries(Object.entries(value).map(([key, inner]) => [convert(key), mapStrings(inner, convert)]));
}
