import { randomUUID } from "node:crypto";
import { formatMoment } from "./date-format.js";
import { callMethods, momentAt, parseMoment, type Moment } from "./dates.js";
import { decodeText, isEncoded } from "./decode.js";
import { jsonText, parseJson } from "./json.js";
import { macroFailure } from "./limits.js";
import { KEYWORDS, type Macro, type Pipe } from "./parse.js";
import { follow, own, parsePath, type Step } from "./paths.js";
import { followXml } from "./xml-paths.js";
import { readXmlTree } from "./xml-tree.js";

export interface TemplateContext {
  /** The content is JSON or XML, as text or bytes, or an object. */
  readonly content?: unknown;
  readonly fileName?: string;
  readonly interchangeId?: string;
  readonly metadata?: object;
  readonly dataCollection?: object;
  readonly userDefinedProperties?: object;
  /** The default is the time of the call. */
  readonly now?: Date;
}

type Value = string | Moment;
type Reader = (steps: readonly Step[]) => unknown;

function readerOf(content: unknown): Reader {
  try {
    if (!isEncoded(content)) return (steps) => follow(content, steps);
    const text = decodeText(content);
    if (text.startsWith("<")) return followXml.bind(null, readXmlTree(text));
    return follow.bind(null, parseJson(text));
  } catch (error) {
    // The error is kept, so that unreadable content is not parsed again for each macro.
    return () => {
      throw error;
    };
  }
}

function textOf(value: Value): string {
  return typeof value === "string" ? value : formatMoment(value, "o");
}

function throughPipe(value: Value, { name, argument }: Pipe): Value {
  if (name === "error") return value;
  if (name === "date") return formatMoment(typeof value === "string" ? parseMoment(value) : value, argument);
  if (name !== "string") throw macroFailure("Use the pipes date, string and error.");
  if (/^toLower$/i.test(argument)) return textOf(value).toLowerCase();
  if (/^toUpper$/i.test(argument)) return textOf(value).toUpperCase();
  throw macroFailure("Give the string pipe toLower or toUpper.");
}

/** MacroValues serves one `render` call. It parses content once, and only if a macro reads it. */
export class MacroValues {
  readonly #context: TemplateContext;
  readonly #now: Date;
  readonly #readers = new Map<unknown, Reader>();

  constructor(context: TemplateContext) {
    this.#context = context;
    this.#now = context.now ?? new Date();
  }

  of({ keyword, rest, pipes }: Macro): string {
    const value = keyword === "date" ? callMethods(momentAt(this.#now), rest) : this.#found(keyword, rest);
    return textOf(pipes.reduce(throughPipe, value));
  }

  #found(keyword: string, rest: string): Value {
    if (!KEYWORDS.includes(keyword)) throw macroFailure(`Use one of the keywords ${KEYWORDS.join(", ")}.`);
    if (rest !== "" && !rest.startsWith(":")) throw macroFailure("Put a colon between the keyword and its path.");
    const value = rest === "" ? this.#plain(keyword) : this.#at(keyword, rest.slice(1).trim());
    if (value === undefined || value === null || typeof value === "function" || typeof value === "symbol") {
      throw macroFailure("There is no such value. Check the path, or add | error: fallback.");
    }
    return value instanceof Date ? momentAt(value) : jsonText(value);
  }

  #plain(keyword: string): unknown {
    if (keyword === "guid") return randomUUID();
    if (keyword === "interchange") return this.#context.interchangeId ?? this.#metadata("InterchangeId");
    if (keyword !== "filename") throw macroFailure(`Give a path, as in {${keyword}:name}.`);
    const name = (this.#context.fileName ?? "").split(/[/\\]/).at(-1) ?? "";
    return name.lastIndexOf(".") > 0 ? name.slice(0, name.lastIndexOf(".")) : name;
  }

  #at(keyword: string, path: string): unknown {
    const { content, dataCollection, userDefinedProperties } = this.#context;
    if (keyword === "file") return this.#read(content, parsePath(path));
    const [source, json] = keyword.split("#");
    if (source === "metadata") {
      const [field, ...steps] = parsePath(path);
      return follow(this.#metadata(String(field)), steps);
    }
    if (source !== "datacollection" && source !== "userdefinedproperties") throw macroFailure("Leave the path out.");
    const pairs = (source === "datacollection" ? dataCollection : userDefinedProperties) ?? this.#metadata(source);
    if (!json) return own(pairs, path);
    const [key, ...steps] = parsePath(path);
    return this.#read(own(pairs, key), steps);
  }

  /** A field matches in any case, since .NET writes `InterchangeId` where JavaScript writes `interchangeId`. */
  #metadata(field: string): unknown {
    const { metadata, interchangeId, fileName = "filename", dataCollection, userDefinedProperties } = this.#context;
    const defaults = { interchangeId, inboundFileName: fileName, dataCollection, userDefinedProperties };
    const named = (holder: object): unknown =>
      Object.entries(holder).find(([key]) => key.toLowerCase() === field.toLowerCase())?.[1];
    return own(metadata, field) ?? named(metadata ?? {}) ?? named(defaults);
  }

  #read(content: unknown, steps: readonly Step[]): unknown {
    const reader = this.#readers.get(content) ?? readerOf(content);
    this.#readers.set(content, reader);
    return reader(steps);
  }
}
