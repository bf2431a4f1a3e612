// Forbids import circles. Type imports count, because a reader has to follow them too.
import { readFileSync, statSync } from "node:fs";
import { relative, sep } from "node:path";
import ts from "typescript";
import { importRule, sourceOf } from "./imports.js";

const scanned = new Map();

/** The source files that a file imports. An editor keeps ESLint running, so a changed file is read again. */
function importsOf(file) {
  const changedAt = file.endsWith(".ts") && statSync(file, { throwIfNoEntry: false })?.mtimeMs;
  if (!changedAt) return [];
  if (scanned.get(file)?.changedAt !== changedAt) {
    scanned.set(file, { changedAt, imports: relativeSpecifiersIn(file).map((specifier) => sourceOf(file, specifier)) });
  }
  return scanned.get(file).imports;
}

function relativeSpecifiersIn(file) {
  const specifiers = [];
  const visit = (node) => {
    const specifier = specifierOf(node);
    if (specifier?.text?.startsWith(".")) specifiers.push(specifier.text);
    ts.forEachChild(node, visit);
  };
  visit(ts.createSourceFile(file, readFileSync(file, "utf8"), ts.ScriptTarget.Latest));
  return specifiers;
}

function specifierOf(node) {
  if (ts.isImportTypeNode(node)) return node.argument.literal;
  if (ts.isCallExpression(node) && node.expression.kind === ts.SyntaxKind.ImportKeyword) return node.arguments[0];
  return node.moduleSpecifier;
}

/** The shortest chain of imports from one file to another, with both of them, if there is one. */
function chainBetween(first, last) {
  const chains = new Map([[first, [first]]]);
  // A Map's iterator reaches the entries that are added meanwhile, which makes this a breadth-first search.
  for (const [file, chain] of chains) {
    if (file === last) return chain;
    for (const next of importsOf(file)) if (!chains.has(next)) chains.set(next, [...chain, next]);
  }
  return undefined;
}

export const noImportCircle = importRule((importer, specifier, cwd) => {
  const wayBack = specifier.startsWith(".") && chainBetween(sourceOf(importer, specifier), importer);
  if (!wayBack) return undefined;
  const circle = [importer, ...wayBack].map((file) => relative(cwd, file).split(sep).join("/")).join(" -> ");
  return `Import circle: ${circle}. Move what they share to a file of its own, or pass it in.`;
});
