// Most of msgpackr is features that socketgd never reaches: it sets a few fixed options, encodes only plain data,
// dates and bytes (protocol/carriable.ts), and refuses other extensions before decoding (protocol/scan.ts).
// A minifier cannot know that, so the script-tag build tells it. The Node builds use msgpackr as it is.
import { readFile } from "node:fs/promises";
import { basename } from "node:path";
import ts from "typescript";
import { parse, walk } from "./syntax.js";

const words = (text) => text.trim().split(/\s+/);

/** The build fails unless the source sets these, and leaves the next ones off. */
const SETTINGS = ["useRecords: false", "variableMapSize: true", "useBigIntExtension: true"];
const OPTIONS_OFF = words(`
  allowArraysInMapKeys bundleStrings coercibleKeyAsNumber encodeUndefinedAsNil freezeData getStructures int64AsNumber
  int64AsType largeBigIntToFloat largeBigIntToString maxOwnStructures maxSharedStructures moreTypes onInvalidDate
  saveStructures sequential skipValues structuredClone structures useFloat32 useRecords useTimestamp32 useToJSON
`);
const OFF = OPTIONS_OFF.flatMap((name) => words("this options packr currentUnpackr").map((on) => `${on}.${name}`));

/** For each file: conditions with a known answer, and the starts of statements and methods that nothing needs. */
const RULES = {
  "pack.js": {
    neverTrue: [
      ...words(`structures bundledStrings referenceMap checkUseRecords packr._writeStruct extension.write result`),
      ...["pendingNestedStructures", "hasSharedUpdate", "constructor === Map", "packr.useToJSON !== false"],
      ...["(useFloat32 = this.useFloat32) > 0", "type === 'function'", "maxSharedStructures > 8160"],
      ...["maxSharedStructures == null", "maxOwnStructures == null"],
      ...["maxStructureId > 8256", "options.useRecords != false", "encodeOptions & RESERVE_START_SPACE"],
    ],
    alwaysTrue: ["this.useRecords === false", "this.variableMapSize", "this.useBigIntExtension"],
    dropped: ["clearSharedData(", "Packr.SUPPORTS", "let defaultPackr", "export const pack", "export const encode"],
  },
  "unpack.js": {
    neverTrue: [
      ...words(`structure bundledStrings sequentialMode currentStructures currentUnpackr._readStruct extension.read`),
      ...["value == 0x72", "currentUnpackr.useFloat32 > 2", "sharedLength < currentStructures.length"],
      ...["number", "string", "auto"].map((type) => `currentUnpackr.int64AsType === '${type}'`),
      // Shortcuts for Node's native string extractor, and for inputs of a few bytes.
      ...["srcStringEnd >= position", "srcStringEnd == 0 && srcEnd < 140", "length >= 0xa0 && length < 0xc0"],
      // Decoding calls no code of ours, so it never starts again from within itself.
      ...["src", "source.constructor === ArrayBuffer"],
    ],
    // The scan has already found where the value ends.
    alwaysTrue: ["position == srcEnd", "currentUnpackr.mapsAsObjects", "this instanceof Unpackr"],
    dropped: [
      ...["0x62", "0x65", "0x69", "0x70", "0x73", "0x74", "0x78"].map((type) => `currentExtensions[${type}] =`),
      ...["unpackMultiple(", "_mergeStructures(", "decode(", "Unpackr.SUPPORTS", "classifyIncomplete(error)"],
      ...["let errors =", "let glbl", "const builtinExtensions", "let f32Array", "let u8Array", "var keyCache"],
      ...["for (let i = 0; i < 256; i++)", "var defaultUnpackr", "let structure = currentStructures[token"],
      ...["export const unpack", "export const decode"],
    ],
  },
};

function isCondition(node) {
  const { parent } = node;
  if (ts.isIfStatement(parent)) return parent.expression === node;
  if (ts.isConditionalExpression(parent)) return parent.condition === node;
  if (ts.isPrefixUnaryExpression(parent)) return parent.operator === ts.SyntaxKind.ExclamationToken;
  if (ts.isParenthesizedExpression(parent)) return isCondition(parent);
  return ts.isBinaryExpression(parent) && ["&&", "||"].includes(parent.operatorToken.getText()) && isCondition(parent);
}

function trimmed(fileName, source) {
  const { neverTrue, alwaysTrue, dropped } = RULES[fileName];
  const unused = new Set([...neverTrue, ...alwaysTrue, ...dropped]);

  function replacementFor(node, text) {
    if (ts.isStatement(node) || ts.isMethodDeclaration(node)) {
      const start = dropped.find((each) => text.startsWith(each));
      unused.delete(start);
      return start && ";";
    }
    if (!isCondition(node)) return undefined;
    unused.delete(text);
    if (alwaysTrue.includes(text)) return "true";
    return neverTrue.includes(text) || OFF.includes(text) ? "false" : undefined;
  }

  let result = "";
  let copiedTo = 0;
  walk(parse(fileName, source), (node) => {
    const replacement = node.parent && replacementFor(node, node.getText());
    if (!replacement) return true;
    result += source.slice(copiedTo, node.getStart()) + replacement;
    copiedTo = node.getEnd();
    return false;
  });
  if (unused.size > 0) {
    throw new Error(`msgpackr's ${fileName} has changed. Review these rules: ${[...unused].join("; ")}`);
  }
  return result + source.slice(copiedTo);
}

/** An esbuild plugin. */
export const trimMsgpackr = {
  name: "trim-msgpackr",
  setup(build) {
    build.onLoad({ filter: /[\\/]msgpackr[\\/]index\.js$/ }, () => ({
      contents: 'export { Packr } from "./pack.js";',
    }));
    build.onLoad({ filter: /[\\/]msgpackr[\\/](un)?pack\.js$/ }, async ({ path }) => ({
      contents: trimmed(basename(path), await readFile(path, "utf8")),
    }));
  },
};

export function assertFeaturesUnused(path, text) {
  if (!text.includes('"msgpackr"')) return;
  const fault =
    SETTINGS.find((setting) => !text.includes(setting)) ??
    OPTIONS_OFF.find((option) => new RegExp(`\\b${option}:(?! false\\b)`).test(text));
  if (fault) throw new Error(`${path} and scripts/trim-msgpackr.js disagree about msgpackr's "${fault}".`);
}
