import { invalidArgument } from "../../protocol/errors.js";

const PLAIN = /^[\w.-]+$/;

/**
 * Keys are `<prefix>:<kind>:<name>`. The name is percent-encoded, so it holds no colon and no brace: a key splits in
 * only one way, whatever the prefix, and a name cannot form a hash tag.
 */
export class Keys {
  readonly namePattern: string;
  private readonly names: string;
  private readonly tables: string;

  constructor(prefix: string) {
    this.names = `${prefix}:name:`;
    this.tables = `${prefix}:table:`;
    this.namePattern = `${this.names.replace(/[\\*?[\]]/g, "\\$&")}*`;
  }

  ofName(name: string): string {
    return this.names + encode(name);
  }

  ofTable(table: string): string {
    return this.tables + encode(table);
  }

  /** Undefined for a key that matches `namePattern` but belongs to a longer prefix or to another program. */
  nameIn(key: string): string | undefined {
    try {
      const name = decodeURIComponent(key.slice(this.names.length));
      return this.ofName(name) === key ? name : undefined;
    } catch {
      return undefined;
    }
  }
}

function encode(name: string): string {
  if (PLAIN.test(name)) return name;
  try {
    return encodeURIComponent(name);
  } catch {
    throw invalidArgument("A name in the store must be well-formed text; this one holds half of a surrogate pair.");
  }
}

/* eslint-disable no-control-regex -- these two bytes are what is escaped */

/** Frees the zero byte to end a row's key, and keeps both the order of keys and their prefixes. */
export function escapeRowKey(key: string): string {
  return key.replace(/[\x00\x01]/g, (byte) => (byte === "\x00" ? "\x01\x01" : "\x01\x02"));
}

export function unescapeRowKey(key: string): string {
  return key.replace(/\x01[\x01\x02]/g, (pair) => (pair === "\x01\x01" ? "\x00" : "\x01"));
}
