import { writeFileSync } from "node:fs";
import { join } from "node:path";
import ts from "typescript";
import { describe, expect, it } from "vitest";
import { namesToShorten } from "../../scripts/build-browser.js";
import { root } from "../../scripts/entries.js";
import { internalNames } from "../../scripts/internal-names.js";
import { tempDir } from "../support/cleanup.js";

function namesIn(source, naming) {
  const path = join(tempDir("names"), "sample.ts");
  writeFileSync(path, source);
  return internalNames([path], { publicClasses: [], internalTypes: [], ...naming }).sort();
}

/** The members of the exports, and of every type of ours that can be reached through those that are not private. */
function reachableNames(paths) {
  const program = ts.createProgram(paths, { strict: true, module: ts.ModuleKind.NodeNext, types: [] });
  const checker = program.getTypeChecker();
  const [names, seen] = [new Set(), new Set()];
  const isOurs = (declaration) => !declaration.getSourceFile().fileName.includes("node_modules");
  function visit(node) {
    if (seen.has(node) || ts.isBlock(node) || ts.isPrivateIdentifier(node.name ?? node)) return;
    seen.add(node);
    const isProperty =
      ts.isClassElement(node) || ts.isTypeElement(node) || ts.isParameterPropertyDeclaration(node, node.parent);
    if (isProperty && ts.getCombinedModifierFlags(node) & ts.ModifierFlags.Private) return;
    if (isProperty && node.name) names.add(node.name.text);
    let symbol = ts.isIdentifier(node) && checker.getSymbolAtLocation(node);
    if (symbol && symbol.flags & ts.SymbolFlags.Alias) symbol = checker.getAliasedSymbol(symbol);
    if (symbol && symbol.flags & ts.SymbolFlags.Type) symbol.declarations.filter(isOurs).forEach(visit);
    ts.forEachChild(node, visit);
  }
  for (const path of paths) visit(program.getSourceFile(path));
  return names;
}

describe("the property names that the script-tag files shorten", () => {
  it("are those of internal classes and types, and the private ones of public classes", () => {
    const source = `
      interface Inner { part: number }
      interface Outer { field: number }
      class Hidden { method(inner: Inner, outer: Outer) { return inner.part + outer.field; } constructor(readonly given: number) {} }
      class Shown { open = 1; protected inherited = 2; private own = 3; }`;
    const naming = { publicClasses: ["Shown"], internalTypes: ["Inner"] };
    expect(namesIn(source, naming)).toEqual(["given", "method", "own", "part"]);
  });

  it.each([
    ["read from an untyped value", "(socket: any) => socket.size"],
    ["taken from an untyped value", "({ size }: any) => size"],
    ["a key of an untyped object", "JSON.stringify({ size: 1 })"],
    ["written as text", 'const key = "size"'],
    ["also the browser's", "new Map().size"],
    ["declared by a type that is not listed", "interface Stored { size: number }"],
    ["inherited from the browser", "class Counted extends Set { size = 1 }"],
  ])("leave out one that is %s", (_, use) => {
    expect(namesIn(`class Queue { size = 0; head = 0 }; ${use}`)).toEqual(["head"]);
  });

  it("are refused when the list names a type that is gone", () => {
    expect(() => namesIn("class A {}", { publicClasses: ["Renamed"] })).toThrow("Renamed");
  });

  it("include none that a user can reach", async () => {
    const reachable = reachableNames(["src/index.ts", "src/stores/indexeddb/index.ts"].map((path) => join(root, path)));
    expect([...reachable]).toEqual(expect.arrayContaining(["emitWithAck", "duplicatesDropped", "takeMail", "defer"]));
    const shortened = await namesToShorten();
    expect(shortened).toContain("flushOutput");
    expect(shortened.filter((name) => reachable.has(name))).toEqual([]);
  });
});
