import type { Step } from "./paths.js";
import { declaresNamespace, type XmlName, type XmlNode } from "./xml-tree.js";

function namespaceOf(prefix: string, node: XmlNode | undefined): string | undefined {
  return node && (node.attributes[`xmlns:${prefix}`]?.value ?? namespaceOf(prefix, node.parent));
}

/** A writer may give one namespace several prefixes, so a name finds its namespace first, and then all that is in it. */
function named<Item extends XmlName>(items: readonly Item[], name: string, scopeOf: (item: Item) => XmlNode): Item[] {
  const colon = name.indexOf(":");
  const candidates = items.filter(({ local }) => local === name.slice(colon + 1));
  const writtenAs = (written?: string): Item[] => candidates.filter((item) => item.name === written);
  let meant = writtenAs(name);
  if (meant.length === 0 && colon < 0) meant = writtenAs(candidates.find((item) => !declaresNamespace(item))?.name);
  else if (meant.length === 0) {
    meant = candidates.filter((item) => item.uri === namespaceOf(name.slice(0, colon), scopeOf(item)));
  }
  const namespaces = new Set(meant.map(({ uri }) => uri));
  return candidates.filter(({ uri }) => namespaces.has(uri));
}

type Found = XmlNode | string | undefined;

function inside(found: Found, name: string): Found[] {
  if (name === "#text") return [textOf(found)];
  if (typeof found !== "object") return [];
  if (!name.startsWith("@")) return named(found.children, name, (child) => child);
  return named(Object.values(found.attributes), name.slice(1), () => found).map(({ value }) => value);
}

function textOf(found: Found): string | undefined {
  return typeof found === "object" ? found.text : found;
}

/** One element and several read alike: a name means the first, and `[0]` finds an only child. */
export function followXml(document: XmlNode, steps: readonly Step[]): string | undefined {
  let found: Found[] = [document];
  for (const step of steps) found = typeof step === "number" ? [found[step]] : inside(found[0], step);
  return textOf(found[0]);
}
