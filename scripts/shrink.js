// Two ways to make the script-tag file smaller that a minifier cannot know to be safe.
import ts from "typescript";

/** msgpackr options that socketgd leaves off. The build fails if the source turns one on. */
const UNUSED_OPTIONS = [
  ...["useRecords", "structuredClone", "bundleStrings", "saveStructures", "sequential", "useFloat32", "freezeData"],
  ...["coercibleKeyAsNumber", "skipValues", "largeBigIntToFloat", "largeBigIntToString", "allowArraysInMapKeys"],
  ...["shouldShareStructure", "getStructures"],
];

const OFF_IN_BOTH = [...UNUSED_OPTIONS, "_writeStruct", "_readStruct", "_onSaveState"].flatMap((option) =>
  ["this", "options", "packr", "currentUnpackr"].map((owner) => `${owner}.${option}`),
);

/** For each msgpackr file, the conditions that are then always false. */
const NEVER_TRUE = {
  "pack.js": new Set([...OFF_IN_BOTH, "structures", "bundledStrings", "referenceMap", "checkUseRecords"]),
  // The last one guards `new Function`, which a strict Content-Security-Policy reports.
  "unpack.js": new Set([...OFF_IN_BOTH, "readObject.count++ > inlineObjectReadThreshold"]),
};

const parse = (path, text) => ts.createSourceFile(path, text, ts.ScriptTarget.Latest, true);

/** Visits `node` and all below it, except below a node for which `visit` returns false. */
function walk(node, visit) {
  if (visit(node) !== false) ts.forEachChild(node, (child) => void walk(child, visit));
}

function isCondition(node) {
  const { parent } = node;
  if (!parent) return false;
  if (ts.isIfStatement(parent)) return parent.expression === node;
  if (ts.isConditionalExpression(parent)) return parent.condition === node;
  if (ts.isPrefixUnaryExpression(parent)) return parent.operator === ts.SyntaxKind.ExclamationToken;
  if (ts.isParenthesizedExpression(parent)) return isCondition(parent);
  if (!ts.isBinaryExpression(parent)) return false;
  if (parent.getText() === "this.useRecords === false") return parent.left === node;
  return ["&&", "||"].includes(parent.operatorToken.getText()) && isCondition(parent);
}

/** Writes `false` over those conditions in a msgpackr file, so that the minifier drops the code behind them. */
export function withoutUnusedFeatures(fileName, text) {
  const neverTrue = NEVER_TRUE[fileName];
  if (!neverTrue) return text;
  let result = "";
  let copiedTo = 0;
  walk(parse(fileName, text), (node) => {
    if (!isCondition(node) || !neverTrue.has(node.getText())) return true;
    result += `${text.slice(copiedTo, node.getStart())}false`;
    copiedTo = node.getEnd();
    return false;
  });
  return result + text.slice(copiedTo);
}

export function assertFeaturesUnused(path, text) {
  if (!text.includes('"msgpackr')) return;
  const turnedOn = UNUSED_OPTIONS.find((option) => new RegExp(`\\b${option}:(?! false\\b)`).test(text));
  if (turnedOn) throw new Error(`${path} sets msgpackr's ${turnedOn}; take it off the list in scripts/shrink.js.`);
  if (/new Packr\b/.test(text) && !text.includes("useRecords: false")) {
    throw new Error(`${path} must set useRecords: false, because the script-tag file cannot write records.`);
  }
}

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
