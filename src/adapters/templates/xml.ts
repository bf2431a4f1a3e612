import { XMLParser, XMLValidator } from "fast-xml-parser";
import { decodeText, type Encoded } from "./decode.js";
import { TEMPLATE_LIMITS, tooDeep, unreadable } from "./limits.js";

/** An element has no prototype. It holds children by name (an array when repeated), `@name` attributes and `#text`. */
export interface XmlElement {
  [name: string]: XmlValue | XmlValue[] | undefined;
}

/** An element with neither attributes nor children is just its text. */
export type XmlValue = string | XmlElement;

export interface XmlOptions {
  /** Reads `soap:Body` as `Body`, and drops `xmlns` attributes. */
  readonly removeNamespaces?: boolean;
}

/** This is one node in fast-xml-parser's ordered form. */
type ParsedNode = { "#text"?: string; "#cdata"?: ParsedNode[]; ":@"?: Record<string, string> } & {
  [tag: `.${string}`]: ParsedNode[];
};

const ENTITIES = new Map(Object.entries({ amp: "&", lt: "<", gt: ">", quot: '"', apos: "'" }));
const ESCAPES = new Map([...ENTITIES].map(([name, character]) => [character, `&${name};`]));
const NOT_XML = /[^\t\n\r\x20-\uD7FF\uE000-\uFFFD\u{10000}-\u{10FFFF}]/gu;

/** The result is safe in text and in either kind of attribute. A character that XML cannot hold becomes U+FFFD. */
export function escapeXml(text: string): string {
  return text
    .replace(NOT_XML, "\uFFFD")
    .replace(/[&<>"'\t\n\r]/g, (character) => ESCAPES.get(character) ?? reference(character));
}

function unescapeXml(text: string): string {
  return text.replace(/&([^&;\s]+);/g, (_, name: string) => {
    const codePoint = /^#(\d+|x[\da-f]+)$/i.test(name) ? Number(`0${name.slice(1)}`) : 0;
    const character = codePoint > 0 && codePoint <= 0x10ffff ? String.fromCodePoint(codePoint) : ENTITIES.get(name);
    if (character !== undefined) return character;
    throw unreadable("uses an entity that is not one of XML's five. Write the character itself.");
  });
}

export function localName(name: string): string {
  return name.replace(/^(@?)[^:]*:/, "$1");
}

/** Space around the text is layout. Space in CDATA or written as a reference is meant. */
function textOf(nodes: ParsedNode[]): string {
  const raw = nodes.map((node) => node["#text"] ?? node["#cdata"]?.[0]?.["#text"]?.replace(/[&\s]/g, reference) ?? "");
  return unescapeXml(raw.join("").trim());
}

function reference(character: string): string {
  return `&#${character.charCodeAt(0)};`;
}

function elementOf(nodes: ParsedNode[], attributes: ParsedNode[":@"], options: XmlOptions, level: number): XmlValue {
  if (level > TEMPLATE_LIMITS.maxNestingLevels) throw tooDeep();
  const rename = options.removeNamespaces ? localName : String;
  const element = Object.create(null) as XmlElement;
  for (const [name, value] of Object.entries(attributes ?? {})) {
    if (!options.removeNamespaces || !/^@xmlns(:|$)/.test(name)) element[rename(name)] = unescapeXml(value);
  }
  for (const node of nodes) {
    const tag = Object.keys(node).find((key): key is `.${string}` => key.startsWith("."));
    if (tag === undefined || tag.startsWith(".?")) continue;
    const name = rename(tag.slice(1));
    const child = elementOf(node[tag], node[":@"], options, level + 1);
    const earlier = element[name];
    if (Array.isArray(earlier)) earlier.push(child);
    else element[name] = earlier === undefined ? child : [earlier, child];
  }
  const text = textOf(nodes);
  if (Object.keys(element).length === 0) return text;
  if (text !== "") element["#text"] = text;
  return element;
}

function readNodes(text: string): ParsedNode[] {
  const parser = new XMLParser({
    preserveOrder: true,
    ignoreAttributes: false,
    attributeNamePrefix: "@",
    cdataPropName: "#cdata",
    parseTagValue: false,
    trimValues: false,
    processEntities: false,
    ignoreDeclaration: true,
    ignorePiTags: true,
    maxNestedTags: TEMPLATE_LIMITS.maxNestingLevels,
    // The parser refuses or renames elements such as <constructor>. No XML name starts with a dot.
    transformTagName: (name) => (name.startsWith(".") ? name : `.${name}`),
  });
  try {
    return parser.parse(text) as ParsedNode[];
  } catch (cause) {
    if (/nested/i.test((cause as Error).message)) throw tooDeep();
    throw unreadable("is not well-formed XML, or declares an external entity. Correct it.", cause);
  }
}

/**
 * Reads a document as `{ rootName: ... }`. Every value stays a string. Nothing is fetched and no declared entity is
 * expanded. Throws CONTENT_INVALID, CONTENT_TOO_LARGE or CONTENT_TOO_DEEP.
 */
export function parseXml(content: Encoded, options: XmlOptions = {}): XmlElement {
  const text = decodeText(content);
  // Parsing comes first because it stops at the depth limit, which the validator does not.
  const nodes = readNodes(text);
  const verdict = XMLValidator.validate(text);
  if (verdict !== true) {
    throw unreadable(`is not well-formed XML (${verdict.err.code}, line ${verdict.err.line}). Correct it.`);
  }
  const document = elementOf(nodes, undefined, options, 0);
  if (typeof document !== "string" && Object.values(document).flat().length === 1) return document;
  throw unreadable("is not well-formed XML. Give it exactly one root element.");
}
