import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, test } from "vitest";
import { libraryEntries, manifest, root } from "../../scripts/entries.js";
import { tempDir } from "../support/cleanup.js";
import { importReleased, releasedFolder } from "../support/released.js";
import { compareDeclarations } from "./declarations.js";
import { describeWithReleased } from "./suite.js";

describeWithReleased("the released API", () => {
  let released, entries;

  beforeAll(async () => {
    const folder = await releasedFolder();
    released = JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
    entries = Object.entries(released.exports)
      .filter(([, target]) => target.import)
      .map(([subpath, target]) => ({
        specifier: `socketgd${subpath.slice(1)}`,
        source: join(folder, target.import.replace(/dist\/(.+)\.js$/, "src/$1.ts")),
      }));
  });

  const currentSource = (specifier) => join(root, libraryEntries.find((each) => each.specifier === specifier).source);

  test("keeps its entry points and its command", () => {
    expect(Object.keys(manifest.exports)).toEqual(expect.arrayContaining(Object.keys(released.exports)));
    expect(Object.keys(manifest.bin)).toEqual(expect.arrayContaining(Object.keys(released.bin)));
  });

  test("keeps each exported value", async () => {
    const kindsIn = (module) => Object.fromEntries(Object.entries(module).map(([name, value]) => [name, typeof value]));
    expect(entries).toHaveLength(12);
    for (const { specifier } of entries) {
      const [before, after] = await Promise.all([importReleased(specifier), import(currentSource(specifier))]);
      expect(kindsIn(after), specifier).toMatchObject(kindsIn(before));
    }
  });

  test("keeps each exported type, with its public methods, fields, options and codes", () => {
    const { checked, missing } = compareDeclarations(
      entries.map(({ specifier, source }) => ({ title: specifier, before: source, after: currentSource(specifier) })),
    );
    expect(missing).toEqual([]);
    expect(checked).toEqual(
      expect.arrayContaining([
        "socketgd: SocketGD.emitWithAck",
        'socketgd: ErrorCode "OUTBOX_FULL"',
        "socketgd/server: Peer.join",
        "socketgd/server: HubOptions.retentionMs",
        "socketgd/redis: RedisStore.withdraw",
      ]),
    );
  });
});

test("the comparison of types notices what was removed or hidden, and allows the rest to change", () => {
  const folder = tempDir("declarations");
  const [before, after] = [join(folder, "before.ts"), join(folder, "after.ts")];
  writeFileSync(
    before,
    `class Inner { kept() {} removed() {} hidden() {} private own() {} }
     export async function open(options?: { size?: number; mode?: "a" | "b" }) { return new Inner(); }
     export type Gone = number;`,
  );
  writeFileSync(
    after,
    `class Renamed { kept() {} added() {} private hidden() {} }
     export async function open(options?: { mode?: "a" | "c" }) { return new Renamed(); }`,
  );
  expect(compareDeclarations([{ title: "x", before, after }]).missing.sort()).toEqual([
    "x: Gone",
    "x: open().hidden",
    "x: open().removed",
    'x: open(options).mode "b"',
    "x: open(options).size",
  ]);
});
