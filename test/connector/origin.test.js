import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { originOf } from "../../src/cli/connector/origin.js";
import { tempDir } from "../support/cleanup.js";

const name = "socketgd-2.0.0.tgz";

function installedIn(project, manifest, place = "node_modules/socketgd") {
  if (manifest) writeFileSync(join(project, "package.json"), JSON.stringify(manifest));
  return originOf(join(project, place), "2.0.0");
}

test.each(["node_modules/socketgd", "node_modules/.pnpm/socketgd/node_modules/socketgd"])(
  "a new module gets a copy of the packed file that %s came from",
  (place) => {
    const project = tempDir();
    const source = join(project, "renamed.tgz");
    writeFileSync(source, "");
    const origin = installedIn(project, { dependencies: { socketgd: "file:renamed.tgz" } }, place);
    expect(origin).toEqual({ spec: `file:${name}`, packed: { name, source } });
  },
);

test("a new module uses the project's git URL", () => {
  const spec = "git+https://git.example/socketgd.git#v2";
  expect(installedIn(tempDir(), { devDependencies: { socketgd: spec } })).toEqual({ spec });
});

test("a new module links to a clone", () => {
  const clone = tempDir();
  expect(originOf(clone, "2.0.0")).toEqual({ spec: `file:${clone}` });
});

test.each([undefined, { dependencies: { socketgd: "file:gone.tgz" } }])(
  "a new module asks for the packed file, not the registry, when the project is %j",
  (manifest) => expect(installedIn(tempDir(), manifest)).toEqual({ spec: `file:${name}`, packed: { name } }),
);
