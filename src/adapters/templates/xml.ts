import { decodeText, type Encoded } from "./decode.js";
import { declaresNamespace, readXmlTree, type XmlNode } from "./xml-tree.js";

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

const ESCAPES: Record<string, string> = { "&": "&amp;", "<": "&lt;", ">": "&gt;", '"': "&quot;", "'": "&apos;" };
const NOT_XML = /[^\t\n\r\x20-\uD7FF\uE000-\uFFFD\u{10000}-\u{10FFFF}]/gu;

export const fitsXml = (text: string): boolean => text.search(NOT_XML) < 0;

/** The result is safe in text and in either kind of attribute. A character that XML cannot hold becomes U+FFFD. */
export function escapeXml(text: string): string {
  return text
    .replace(NOT_XML, "\uFFFD")
    .replace(/[&<>"'\t\n\r]/g, (character) => ESCAPES[character] ?? `&#${character.charCodeAt(0)};`);
}

function valueOf({ attributes, children, text }: XmlNode, removeNamespaces: boolean): XmlValue {
  if (children.length === 0 && Object.keys(attributes).length === 0) return text ?? "";
  const element = Object.create(null) as XmlElement;
  for (const attribute of Object.values(attributes)) {
    if (removeNamespaces && declaresNamespace(attribute)) continue;
    const { name, local, value } = attribute;
    // An attribute keeps its prefix where it would otherwise replace another, as xsi:type would replace type.
    const localIsFree = !(local in attributes || `@${local}` in element);
    element[`@${removeNamespaces && localIsFree ? local : name}`] = value;
  }
  for (const node of children) {
    const name = removeNamespaces ? node.local : node.name;
    const child = valueOf(node, removeNamespaces);
    const earlier = element[name];
    if (Array.isArray(earlier)) earlier.push(child);
    else element[name] = earlier === undefined ? child : [earlier, child];
  }
  if (Object.keys(element).length === 0) return text ?? "";
  if (text) element["#text"] = text;
  return element;
}

/**
 * Reads a document as `{ rootName: ... }`. Every value stays a string. Nothing is fetched and no declared entity is
 * expanded. Throws CONTENT_INVALID, CONTENT_TOO_LARGE or CONTENT_TOO_DEEP.
 */
export function parseXml(content: Encoded, options: XmlOptions = {}): XmlElement {
  return valueOf(readXmlTree(decodeText(content)), options.removeNamespaces ?? false) as XmlElement;
}
