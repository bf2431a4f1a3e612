// Writes a run's figures into docs/: the chart, and the tables between the markers of performance.md.
import { readFileSync, writeFileSync } from "node:fs";
import { chart, shown, whole } from "./report.js";

const docs = new URL("../docs/", import.meta.url);

function markdown(heads, rows) {
  const rule = heads.map((_, column) => (column === 0 ? "---" : "--:"));
  return [heads, rule, ...rows].map((cells) => `| ${cells.join(" | ")} |`).join("\n");
}

function tableOf({ title, measure, rows }) {
  const cells = rows.map((row) => {
    const marked = (text) => (row.label.startsWith("socketgd") ? `**${text}**` : text);
    const spread = `±${Math.round(row.spread * 100)}%`;
    return [marked(row.label), shown(measure, row), spread, marked(row.ratio.toFixed(2)), whole(row.wireBytes)];
  });
  return markdown([title, "Median", "Spread", "Ratio", "Wire bytes"], cells);
}

export function writePage(results) {
  const path = new URL("performance.md", docs);
  const marked = /(<!-- bench (\S+) -->\n).*?(<!-- end -->)/gs;
  const fill = (_, start, name, end) => `${start}\n${tableOf(results[name])}\n\n${end}`;
  writeFileSync(path, readFileSync(path, "utf8").replace(marked, fill));
  writeFileSync(new URL("benchmark.svg", docs), chart(results.throughput));
}
