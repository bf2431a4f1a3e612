import { writeFileSync } from "node:fs";
import { join } from "node:path";
import * as esbuild from "esbuild";
import fc from "fast-check";
import { Packr } from "msgpackr";
import { describe, expect, it } from "vitest";
import { root } from "../../scripts/entries.js";
import { privateNames } from "../../scripts/private-names.js";
import { assertFeaturesUnused, trimMsgpackr } from "../../scripts/trim-msgpackr.js";
import { tempDir } from "../support/cleanup.js";
import { LARGE_PAYLOADS, payload } from "./payloads.js";

describe("shrinking the script-tag file", () => {
  it("renames only what nothing outside its class can name", () => {
    const own = `class A {
      private hidden = 1; private key = 2; private quoted = 3; private foreign = 4; private shared = 5; private lib = 6;
      constructor(private readonly given: number) {}
      private method(socket: any) { const { hidden } = this; return [hidden, { key: 1 }, "quoted", socket.foreign]; }
    }
    class B { shared = 1; }`;
    const sources = new Map(Object.entries({ "own.ts": own, "library.js": "function f() { return this.lib; }" }));
    expect(privateNames(sources).sort()).toEqual(["given", "hidden", "method"]);
  });

  it("refuses to drop a msgpackr feature that the source uses", () => {
    const check = (options) => () => assertFeaturesUnused("a.ts", `import "msgpackr"; new Packr({ ${options} });`);
    expect(check("useRecords: false, variableMapSize: true, useBigIntExtension: true")).not.toThrow();
    expect(check("useRecords: false, variableMapSize: true, useBigIntExtension: true, bundleStrings: true")).toThrow(
      "bundleStrings",
    );
    expect(check("")).toThrow("useRecords");
  });

  it("leaves a msgpackr that writes and reads what the whole one does", async () => {
    const { outputFiles } = await esbuild.build({
      stdin: { contents: 'export { Packr } from "msgpackr";', resolveDir: root },
      plugins: [trimMsgpackr],
      define: { Buffer: "undefined" },
      bundle: true,
      format: "esm",
      write: false,
    });
    const file = join(tempDir("trimmed"), "msgpackr.mjs");
    writeFileSync(file, outputFiles[0].text);
    const settings = { useRecords: false, variableMapSize: true, useBigIntExtension: true, useToJSON: false };
    const [trimmed, whole] = [(await import(file)).Packr, Packr].map((Class) => new Class({ ...settings }));

    const agree = (value) => {
      const bytes = whole.pack(value);
      expect(Buffer.from(trimmed.pack(value)).equals(bytes)).toBe(true);
      expect(trimmed.unpack(bytes)).toEqual(value);
    };
    fc.assert(fc.property(payload, agree), { numRuns: 2000, examples: LARGE_PAYLOADS.map((value) => [value]) });
  });
});
