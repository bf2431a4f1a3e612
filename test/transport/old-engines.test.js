import { buildSync } from "esbuild";
import { expect, test } from "vitest";
import { root } from "../../scripts/entries.js";

test("a client's code does without Array.prototype.at, which Hermes 0.12 lacks", () => {
  const settings = { absWorkingDir: root, bundle: true, write: false, format: "esm", packages: "external" };
  const [{ text }] = buildSync({ ...settings, entryPoints: ["browser/entry.ts"] }).outputFiles;
  expect(text).toContain("IndexedDBStore");
  expect(text.match(/.*\.at\(.*/g)).toBe(null);
});
