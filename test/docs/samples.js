// The code samples of a Markdown page, with a record of which ones a test has used.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { root } from "../../scripts/entries.js";

const HEADING_OR_SAMPLE = /^#+ (.+)$|^ *(```|~~~)(\w*).*\n((?:.*\n)*?) *\2$/gm;

export function samplesOf(page) {
  const samples = [];
  let heading;
  for (const [, title, , language, code] of readFileSync(join(root, page), "utf8").matchAll(HEADING_OR_SAMPLE)) {
    if (title) heading = title;
    else samples.push({ heading, language, code, isUsed: false });
  }
  return {
    /** One function for each sample under the heading. It gives the code, and counts the sample as used. */
    under(title) {
      const found = samples.filter((sample) => sample.heading === title);
      if (found.length === 0) throw new Error(`${page} has no sample under "${title}".`);
      return found.map((sample) => () => {
        sample.isUsed = true;
        return sample.code;
      });
    },
    unused: () => samples.filter(({ isUsed }) => !isUsed).map(({ heading, code }) => `${heading}: ${code}`),
  };
}
