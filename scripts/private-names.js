// Finds the property names that the script-tag file can shorten.
import ts from "typescript";
import { parse, walk } from "./syntax.js";

const isThis = (node) => node?.kind === ts.SyntaxKind.ThisKeyword;

/** How a name is used at one place: as a private member, through `this`, as any other property, or not as one. */
function useOf(node) {
  const { parent } = node;
  if (ts.isStringLiteralLike(node)) return "open";
  if (ts.isBindingElement(parent) && (parent.propertyName ?? parent.name) === node) {
    return isThis(parent.parent.parent.initializer) ? "own" : "open";
  }
  if (parent.name !== node) return undefined;
  if (ts.isPropertyAccessExpression(parent)) return isThis(parent.expression) ? "own" : "open";
  if (ts.isClassElement(parent) || ts.isParameterPropertyDeclaration(parent, parent.parent)) {
    return ts.getCombinedModifierFlags(parent) & ts.ModifierFlags.Private ? "private" : "open";
  }
  return ts.isObjectLiteralElement(parent) || ts.isTypeElement(parent) ? "open" : undefined;
}

/**
 * Property names that can be shortened, given a map from path to text of every file in the bundle: those declared
 * `private` and only ever reached through `this`. One that is also a key, a string or any other property keeps its name.
 */
export function privateNames(sources) {
  const declared = new Set();
  const open = new Set();
  for (const [path, text] of sources) {
    walk(parse(path, text), (node) => {
      if (!ts.isIdentifier(node) && !ts.isStringLiteralLike(node)) return;
      const use = useOf(node);
      if (use === "private") declared.add(node.text);
      // JavaScript does not declare its members, so there `this.name` may well be public.
      if (use === "open" || (use === "own" && path.endsWith(".js"))) open.add(node.text);
    });
  }
  return [...declared].filter((name) => !open.has(name));
}
