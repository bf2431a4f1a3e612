// This file reads XML into a tree that keeps document order and namespaces. saxes skips a DTD without acting on it, so
// nothing is fetched and no declared entity is expanded.
import { SaxesParser, type SaxesAttributeNS } from "saxes";
import { TEMPLATE_LIMITS, tooDeep, unreadable } from "./limits.js";

export interface XmlName {
  /** This is the name as it was written, with any prefix. */
  readonly name: string;
  readonly local: string;
  readonly uri: string;
}

export interface XmlNode extends XmlName {
  readonly parent?: XmlNode;
  readonly attributes: Readonly<Record<string, SaxesAttributeNS>>;
  readonly children: XmlNode[];
  /** The text includes that of the children. It is absent if the element holds children and nothing else. */
  text?: string;
}

/** An element's text is a range of the document's, so nested mixed content is not copied once for each level. */
interface OpenElement {
  readonly node: XmlNode;
  hasOwnText: boolean;
  start?: number;
  end?: number;
}

/** An empty table of its own would be most of an element's memory. */
const NO_ATTRIBUTES: XmlNode["attributes"] = Object.freeze({});

class TreeBuilder {
  private readonly document: XmlNode = { name: "", local: "", uri: "", attributes: NO_ATTRIBUTES, children: [] };
  private readonly open: OpenElement[] = [{ node: this.document, hasOwnText: false }];
  private readonly withText: OpenElement[] = [];
  private allText = "";

  private get current(): OpenElement {
    return this.open[this.open.length - 1];
  }

  openElement({ name, local, uri, attributes }: Omit<XmlNode, "children">): void {
    if (this.open.length > TEMPLATE_LIMITS.maxNestingLevels) throw tooDeep();
    const parent = this.current.node;
    const kept = Object.keys(attributes).length > 0 ? attributes : NO_ATTRIBUTES;
    const node = { name, local, uri, attributes: kept, parent, children: [], text: undefined };
    parent.children.push(node);
    this.open.push({ node, hasOwnText: false });
  }

  /** The layout at either end is kept only where it turns out to stand between words. */
  addText(text: string, layoutBefore = 0, layoutAfter = 0): void {
    const { current } = this;
    if (layoutBefore < text.length) {
      current.hasOwnText = true;
      current.start ??= this.allText.length + layoutBefore;
      current.end = this.allText.length + text.length - layoutAfter;
    }
    this.allText += text;
  }

  closeElement(): void {
    const closed = this.current;
    this.open.pop();
    if (closed.hasOwnText) this.withText.push(closed);
    else if (closed.node.children.length === 0) closed.node.text = "";
    this.current.start ??= closed.start;
    this.current.end = closed.end ?? this.current.end;
  }

  finish(): XmlNode {
    for (const { node, start, end } of this.withText) node.text = this.allText.slice(start, end);
    return this.document;
  }
}

/** Space that is written as a reference is meant, and only the source tells it from layout. */
function layoutAround(source: string): [before: number, after: number] {
  const text = source.replaceAll("\r\n", "\n");
  return [text.length - text.trimStart().length, text.length - text.trimEnd().length];
}

function malformed({ message }: Error, line: number): Error {
  // What follows the reason quotes the content, which may be secret.
  const reason = message.split(": ")[1].replace(/\.$/, "");
  if (reason !== "undefined entity") return unreadable(`is not well-formed XML (${reason}, line ${line}). Correct it.`);
  return unreadable(`uses an entity that is not one of XML's five, in line ${line}. Write the character itself.`);
}

/** Returns a nameless node whose only child is the root element. Throws CONTENT_INVALID or CONTENT_TOO_DEEP. */
export function readXmlTree(source: string): XmlNode {
  // A piece that was cut from a larger document has lost its declarations, so there a prefix is its own namespace.
  const parser = new SaxesParser({ xmlns: true, resolvePrefix: (prefix: string) => prefix });
  const tree = new TreeBuilder();
  let textStart = 0;
  // saxes reports a comment just before its ">", and all other markup just after.
  const passMarkup = (): void => void (textStart = source.indexOf(">", parser.position - 1) + 1);
  parser.on("error", (error) => {
    throw malformed(error, parser.line);
  });
  parser.on("opentag", (tag) => {
    tree.openElement(tag);
    passMarkup();
  });
  parser.on("closetag", () => {
    tree.closeElement();
    passMarkup();
  });
  parser.on("cdata", (text) => {
    tree.addText(text);
    passMarkup();
  });
  parser.on("comment", passMarkup);
  parser.on("processinginstruction", passMarkup);
  parser.on("text", (text) => tree.addText(text, ...layoutAround(source.slice(textStart, parser.position - 1))));
  parser.write(source).close();
  return tree.finish();
}

export function declaresNamespace({ name }: XmlName): boolean {
  return name === "xmlns" || name.startsWith("xmlns:");
}
