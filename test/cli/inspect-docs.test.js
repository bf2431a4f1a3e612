// docs/operations.md against the source.
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { getHeapStatistics } from "node:v8";
import { expect, test } from "vitest";
import { root } from "../../scripts/entries.js";
import { DEFAULT_LIMITS } from "../../src/protocol/limits.js";
import { hubSettingsFrom } from "../../src/server/options.js";

const read = (...path) => readFileSync(join(root, ...path), "utf8");
const page = read("docs/operations.md");
const section = (title) => page.split(/^## /m).find((text) => text.startsWith(`${title}\n`));
const matches = (text, pattern) => [...text.matchAll(pattern)].map((match) => match[1]);

function sourceOf(folder) {
  const files = readdirSync(join(root, folder), { recursive: true }).filter((file) => file.endsWith(".ts"));
  return files.map((file) => read(folder, file)).join("\n");
}

/** The table rows that start with names in code font. */
function rowsOf(text) {
  const cells = text
    .split("\n")
    .flatMap((line) => (line.startsWith("| `") ? [line.split(/\s*\|\s*/).slice(1, -1)] : []));
  return cells.map(([first, ...rest]) => ({ names: matches(first, /`([^`]+)`/g), rest }));
}

const UNITS = { "": 1, MiB: 1024 ** 2, GiB: 1024 ** 3, s: 1000, days: 86_400_000 };
const IN_WORDS = { "half of the heap's limit": getHeapStatistics().heap_size_limit / 2 };

function defaultsIn(text) {
  return rowsOf(text).flatMap(({ names, rest: [stated] }) =>
    names.map((name, index) => {
      if (stated in IN_WORDS) return [name, IN_WORDS[stated]];
      const [amount, unit = ""] = (stated.split(", ")[index] ?? "").replaceAll(",", "").split(" ");
      return [name, Number(amount) * UNITS[unit]];
    }),
  );
}

test("Limits lists exactly the transport's limits, with their real defaults", () => {
  expect(Object.fromEntries(defaultsIn(section("Limits")))).toEqual(DEFAULT_LIMITS);
});

test("hub.md has each limit that the hub adds, and every default that it states is real", () => {
  const { renewMs: _, maxLoadingBytes: _derived, ...settings } = hubSettingsFrom({});
  const limits = Object.keys(settings).filter((name) => typeof settings[name] === "number");
  const stated = defaultsIn(read("docs/hub.md")).filter(([name]) => limits.includes(name));
  expect(stated).toEqual(stated.map(([name]) => [name, settings[name]]));
  const added = limits.filter((name) => !(name in DEFAULT_LIMITS));
  expect(added).toContain("retentionMs");
  expect(stated.map(([name]) => name)).toEqual(expect.arrayContaining(added));
});

/** Every other upper-case string in the source counts as a code, so a new one cannot be missed. */
const NOT_CODES = `
  COUNT MATCH NOSCRIPT PUBLISH SPUBLISH READONLY WRONGTYPE ENOENT SIGINT SIGTERM ERR_PARSE_ARGS_ DELETE PATCH
  LIVE SANDBOX SUCCESS FAILURE INBOUND OUTBOUND WAITING FILTERED RETRYING FAILED PROCESSING MESSAGE_STORED
  MESSAGE_DELIVERED BACKLOG OLDEST OWNER EXPIRES EVENT CONNECT ERR_BUFFER_TOO_LARGE MODULE_NOT_FOUND`.split(/\s+/);

test("Error codes gives a remedy for exactly the codes in the source", () => {
  // A member of a union type alone is never raised.
  const source = sourceOf("src").replace(/^\s*\| "\w+";?$/gm, "");
  const codes = new Set(matches(source, /"([A-Z][A-Z_]{4,})"/g).filter((word) => !NOT_CODES.includes(word)));
  const rows = rowsOf(section("Error codes"));
  expect(rows.flatMap(({ names }) => names).sort()).toEqual([...codes].sort());
  expect(rows.filter(({ rest }) => !rest.at(-1))).toEqual([]);
});

test("OpenTelemetry lists exactly the metrics, and the alerts name no others", () => {
  const metrics = matches(
    sourceOf("src/adapters/opentelemetry"),
    /(?:(?:level|counter|histogram)\(|: \[)\s*"(socketgd\.[\w.]+)"/g,
  );
  const listed = rowsOf(section("OpenTelemetry")).flatMap(({ names }) => names);
  expect(listed.filter((name) => name.startsWith("socketgd.")).sort()).toEqual(metrics.sort());
  expect(metrics).toEqual(expect.arrayContaining(matches(section("What to alert on"), /`(socketgd\.[\w.]+)`/g)));
});
