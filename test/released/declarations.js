// Compares the types that two source trees export. Only types tell a public member from a private one, and only they
// reach what no entry point exports as a value: the hub, a peer, options and error codes.
import ts from "typescript";

const OPTIONS = { strict: true, target: ts.ScriptTarget.ES2022, module: ts.ModuleKind.NodeNext, types: [] };
const HIDDEN = ts.ModifierFlags.Private | ts.ModifierFlags.Protected;
/** A generic type can give a new type at every step. */
const MAX_DEPTH = 10;

/** Reads the given files and their relative imports. Other packages are left out, for speed. */
function programOf(files) {
  const host = ts.createCompilerHost(OPTIONS);
  host.resolveModuleNameLiterals = (literals, importer) =>
    literals.map(({ text }) => (text.startsWith(".") ? ts.resolveModuleName(text, importer, OPTIONS, host) : {}));
  return ts.createProgram(files, { ...OPTIONS, lib: ["lib.es2022.d.ts"] }, host);
}

function isOwnAndPublic({ declarations: [declaration] = [] }) {
  if (!declaration || declaration.getSourceFile().isDeclarationFile) return false;
  const { name } = declaration;
  if (name && (ts.isPrivateIdentifier(name) || ts.isComputedPropertyName(name))) return false;
  return !(ts.getCombinedModifierFlags(declaration) & HIDDEN);
}

/** For `{ title, before, after }` pairs of files, gives the paths of what `before` has and of what `after` lacks. */
export function compareDeclarations(pairs) {
  const program = programOf(pairs.flatMap(({ before, after }) => [before, after]));
  const checker = program.getTypeChecker();
  const [checked, missing] = [[], []];
  const visited = new Set();

  const exportsOf = (file) => checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file)));
  const targetOf = (symbol) => (symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol);
  const choicesOf = (type) => (type.isUnion() ? type.types : [type]);
  const argumentsOf = (type) => (type.objectFlags & ts.ObjectFlags.Reference ? checker.getTypeArguments(type) : []);
  const signaturesOf = (type) => [...type.getCallSignatures(), ...type.getConstructSignatures()];

  // Breadth first, so that each type is reported under its shortest path.
  const queue = [];

  function expectPresent(path, found) {
    checked.push(path);
    if (!found) missing.push(path);
    return found;
  }

  /** `after` is a list, since any member of a union may be the one that carries `before` on. */
  function compareTypes(path, before, after, depth) {
    const next = (suffix, type, types) => queue.push([path + suffix, type, types.filter(Boolean), depth + 1]);
    if (before.isUnion()) return before.types.forEach((choice) => next("", choice, after));
    const choices = after.flatMap(choicesOf);
    if (before.isStringLiteral()) {
      const accepts = (choice) => choice === before || choice.flags & ts.TypeFlags.String;
      return expectPresent(`${path} "${before.value}"`, choices.some(accepts));
    }
    if (!(before.flags & ts.TypeFlags.StructuredType) || visited.has(before)) return;
    visited.add(before);

    for (const member of before.getProperties().filter(isOwnAndPublic)) {
      const found = choices.flatMap((choice) => choice.getProperty(member.name) ?? []).filter(isOwnAndPublic);
      if (!expectPresent(`${path}.${member.name}`, found.length > 0)) continue;
      next(`.${member.name}`, checker.getTypeOfSymbol(member), found.map(checker.getTypeOfSymbol));
    }
    argumentsOf(before).forEach((type, index) =>
      next(
        "",
        type,
        choices.map((choice) => argumentsOf(choice)[index]),
      ),
    );
    const signatures = choices.flatMap(signaturesOf);
    for (const signature of signaturesOf(before)) {
      next(
        "()",
        signature.getReturnType(),
        signatures.map((each) => each.getReturnType()),
      );
      signature.parameters.forEach((parameter, index) => {
        const types = signatures.flatMap((each) => each.parameters[index] ?? []).map(checker.getTypeOfSymbol);
        next(`(${parameter.name})`, checker.getTypeOfSymbol(parameter), types);
      });
    }
  }

  for (const { title, before, after } of pairs) {
    const kept = new Map(exportsOf(after).map((symbol) => [symbol.name, targetOf(symbol)]));
    for (const exported of exportsOf(before)) {
      const [path, old] = [`${title}: ${exported.name}`, targetOf(exported)];
      const current = expectPresent(path, kept.get(exported.name));
      if (!current) continue;
      const compareBy = (typeOf) => queue.push([path, typeOf(old), [typeOf(current)], 0]);
      if (old.flags & ts.SymbolFlags.Type) compareBy(checker.getDeclaredTypeOfSymbol);
      if (old.flags & ts.SymbolFlags.Value) compareBy(checker.getTypeOfSymbol);
    }
  }
  for (const [path, before, after, depth] of queue) if (depth <= MAX_DEPTH) compareTypes(path, before, after, depth);
  return { checked, missing };
}
