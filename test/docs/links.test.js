// A reader of the installed package has only what `npm pack` puts in it.
import { readFileSync, writeFileSync } from "node:fs";
import { join, posix } from "node:path";
import { expect, test } from "vitest";
import { manifest } from "../../scripts/entries.js";
import { copyOfCheckout, run } from "../package/project.js";

const withoutSamples = (text) => text.replace(/```.*?```/gs, "");

function anchorsIn(text) {
  const headings = [...withoutSamples(text).matchAll(/^#+ (.+)/gm)].map(([, heading]) => heading.toLowerCase());
  return headings.map((heading) => heading.replace(/\]\(.*?\)|[^\w -]/g, "").replaceAll(" ", "-"));
}

test("every link in the packed pages leads to a packed file, and to a heading in it", async () => {
  const checkout = copyOfCheckout();
  // npm runs `prepare` even with --ignore-scripts, and no page links to what it builds.
  writeFileSync(join(checkout, "package.json"), JSON.stringify({ ...manifest, scripts: {} }));
  const [{ files }] = JSON.parse(await run(checkout, "npm", "pack", "--dry-run", "--json"));
  const packed = files.map(({ path }) => path);
  const read = (path) => readFileSync(join(checkout, path), "utf8");
  expect(packed).toEqual(expect.arrayContaining(["README.md", "CONTRIBUTING.md", "docs/hub.md"]));

  const broken = [];
  for (const page of packed.filter((path) => path.endsWith(".md"))) {
    const prose = withoutSamples(read(page)).replace(/`[^`\n]*`/g, "");
    for (const [link, path, anchor] of prose.matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)) {
      const file = path ? posix.join(posix.dirname(page), path) : page;
      if (!packed.includes(file) || (anchor && !anchorsIn(read(file)).includes(anchor)))
        broken.push(`${page}: ${link}`);
    }
  }
  expect(broken).toEqual([]);
});
