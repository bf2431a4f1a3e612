import { availableParallelism } from "node:os";
import { join } from "node:path";
import { defineConfig } from "vitest/config";
import { libraryEntries, root } from "./scripts/entries.js";
import { SkipReporter } from "./test/support/skip-reporter.js";

const luaAsText = {
  name: "lua-as-text",
  transform: (source, id) => (id.endsWith(".lua") ? `export default ${JSON.stringify(source)};` : undefined),
};

// Tests import the public names and get the source. Their child processes get the build.
const sources = libraryEntries.map(({ specifier, source }) => [new RegExp(`^${specifier}$`), source]);

/** The script-tag files have their own MessagePack and shortened names, so the same tests run on them too. */
const scriptTag = (file) => [
  [/^socketgd$/, "test/support/script-tag.js"],
  [/^socketgd-script-tag$/, `browser/${file}`],
  [/^.*\/msgpack\.js$/, "browser/msgpack/index.ts"],
  ...sources,
];

const project = (name, aliases, include) => ({
  plugins: [luaAsText],
  resolve: { alias: aliases.map(([find, path]) => ({ find, replacement: join(root, path) })) },
  // Deadlines only catch a hang; they are wide enough for a loaded machine.
  test: { name, include, testTimeout: 60_000, hookTimeout: 60_000 },
});

export default defineConfig({
  test: {
    reporters: ["default", new SkipReporter()],
    // Most test files start servers and child processes of their own.
    maxWorkers: Math.max(2, Math.floor(availableParallelism() / 2)),
    projects: [
      project("source", sources, ["test/**/*.test.{js,ts}"]),
      project("socketgd.js", scriptTag("socketgd.js"), [
        "test/transport/!(types).test.js",
        "test/protocol/{bad-frames,payloads}.test.js",
        "test/stores/records-format.test.js",
      ]),
      project("socketgd.core.js", scriptTag("socketgd.core.js"), [
        "test/transport/{cuts,failures,hooks,input,legacy,legacy-faults,limits,sockets}.test.js",
      ]),
    ],
  },
});
