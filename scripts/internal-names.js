// Finds the property names that the script-tag files can shorten: those that no user, peer, store or browser sees.
import ts from "typescript";

const COMPILER_OPTIONS = {
  strict: true,
  target: ts.ScriptTarget.ES2022,
  module: ts.ModuleKind.NodeNext,
  lib: ["lib.es2022.d.ts", "lib.dom.d.ts"],
  types: [],
};

function walk(node, visit) {
  visit(node);
  ts.forEachChild(node, (child) => void walk(child, visit));
}

const isNamedType = (node) =>
  ts.isClassDeclaration(node) || ts.isInterfaceDeclaration(node) || ts.isTypeAliasDeclaration(node);

const isMember = (node) =>
  ts.isTypeElement(node) || ts.isClassElement(node) || ts.isParameterPropertyDeclaration(node, node.parent);

/**
 * A member of a class is internal, unless the class is one of `publicClasses`; then only if it is private. A member of
 * any other type is internal only if that is one of `internalTypes`. A name is returned if each declaration and each
 * use of it in `paths` is of an internal member, so a name that is in doubt anywhere stays as it is everywhere.
 */
export function internalNames(paths, { publicClasses, internalTypes }) {
  const program = ts.createProgram(paths, COMPILER_OPTIONS);
  const checker = program.getTypeChecker();
  const files = paths.map((path) => program.getSourceFile(path));
  const unknownTypes = new Set([...publicClasses, ...internalTypes]);
  const verdicts = new Map();

  function isInternal(declaration) {
    const owner = ts.findAncestor(
      declaration,
      (node) => isNamedType(node) || ts.isBlock(node) || ts.isExpression(node),
    );
    if (!owner || !isNamedType(owner) || !files.includes(owner.getSourceFile())) return false;
    if (!ts.isClassDeclaration(owner)) return internalTypes.includes(owner.name.text);
    const isPrivate = (ts.getCombinedModifierFlags(declaration) & ts.ModifierFlags.Private) !== 0;
    return isPrivate || !publicClasses.includes(owner.name.text);
  }

  function judge(name, declarations) {
    verdicts.set(name, verdicts.get(name) !== false && declarations.length > 0 && declarations.every(isInternal));
  }

  function judgeUse({ text }, type) {
    const types = type?.isUnion() ? type.types : type ? [type] : [];
    const declarationsIn = (each) => checker.getApparentType(each).getProperty(text)?.declarations ?? [];
    if (text) judge(text, types.flatMap(declarationsIn));
  }

  for (const file of files) {
    walk(file, (node) => {
      if (ts.isStringLiteralLike(node)) judge(node.text, []);
      else if (isNamedType(node)) unknownTypes.delete(node.name.text);
      else if (ts.isPropertyAccessExpression(node)) judgeUse(node.name, checker.getTypeAtLocation(node.expression));
      else if (ts.isObjectBindingPattern(node)) {
        for (const { propertyName, name } of node.elements)
          judgeUse(propertyName ?? name, checker.getTypeAtLocation(node));
      } else if (ts.isObjectLiteralExpression(node)) {
        for (const { name } of node.properties) if (name) judgeUse(name, checker.getContextualType(node));
      } else if (node.name?.text && isMember(node)) {
        judge(node.name.text, [node]);
        // The browser may call a member that a class inherits from it.
        const bases = ts.isClassDeclaration(node.parent) ? checker.getTypeAtLocation(node.parent).getBaseTypes() : [];
        for (const base of bases) if (base.getProperty(node.name.text)) judgeUse(node.name, base);
      }
    });
  }
  if (unknownTypes.size > 0)
    throw new Error(`No such type is in the script-tag files: ${[...unknownTypes].join(", ")}`);
  return [...verdicts].filter(([name, internal]) => internal && !name.startsWith("#")).map(([name]) => name);
}
