import { availableParallelism } from "node:os";
import { join } from "node:path";
import { defineConfig } from "vitest/config";
import { libraryEntries, root } from "./scripts/entries.js";
import { SkipReporter } from "./test/support/skip-reporter.js";

const scriptsAsText = {
  name: "scripts-as-text",
  transform: (source, id) => (/\.(lua|sql)$/.test(id) ? `export default ${JSON.stringify(source)};` : undefined),
};

// Tests import the public names and get the source. Their child processes get the build.
export const sources = libraryEntries.map(({ specifier, source }) => [new RegExp(`^${specifier}$`), source]);

const pageCodec = [[/^.*\/msgpack\.js$/, "browser/msgpack/index.ts"], ...sources];
const coreFile = [[/^socketgd$/, "test/support/script-tag.js"], ...pageCodec];

export const project = (name, aliases, include) => ({
  plugins: [scriptsAsText],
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
      // Pages have their own MessagePack, so the tests of what is encoded and decoded run with it too.
      project("page-codec", pageCodec, [
        "test/protocol/{bad-frames,payloads}.test.js",
        "test/stores/records-format.test.js",
      ]),
      // The core file's stand-ins throw, so these fail if a SocketGD with no store reaches one.
      project("socketgd.core.js", coreFile, ["test/transport/{cuts,failures,input}.test.js"]),
    ],
  },
});
