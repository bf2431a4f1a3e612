import { availableParallelism } from "node:os";
import { join } from "node:path";
import { defineConfig } from "vitest/config";
import { libraryEntries, root } from "./scripts/entries.js";
import { SkipReporter } from "./test/support/skip-reporter.js";

const luaAsText = {
  name: "lua-as-text",
  transform: (source, id) => (id.endsWith(".lua") ? `export default ${JSON.stringify(source)};` : undefined),
};

export default defineConfig({
  plugins: [luaAsText],
  resolve: {
    // Tests import the public names and get the source. Their child processes get the build.
    alias: libraryEntries.map(({ specifier, source }) => ({
      find: new RegExp(`^${specifier}$`),
      replacement: join(root, source),
    })),
  },
  test: {
    include: ["test/**/*.test.{js,ts}"],
    reporters: ["default", new SkipReporter()],
    // Most test files start servers and child processes of their own.
    maxWorkers: Math.max(2, Math.floor(availableParallelism() / 2)),
    // Deadlines only catch a hang; they are wide enough for a loaded machine.
    testTimeout: 60_000,
    hookTimeout: 60_000,
  },
});
