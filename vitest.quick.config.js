// The tests of `npm run test:quick`. They need no build, database or Chromium, and wait out no long timer.
import { defineConfig } from "vitest/config";
import { project, sources } from "./vitest.config.js";

const { test, ...settings } = project("quick", sources, [
  "test/protocol/!(cost).test.js",
  "test/transport/!(cuts|failures|flow|parsed-size|sockets|spares|types).test.js",
  "test/hub/!(crowds|fatal-messages|mail-memory|memory|processes|redis-faults|socket-io).test.js",
  "test/simulation/regressions.test.js",
]);

/** These tests, in files that are otherwise quick, start a database or a child process that imports the build. */
const LEFT_OUT = ["on Redis", "on PostgreSQL", "the process exits by itself"];

export default defineConfig({
  ...settings,
  test: {
    ...test,
    testNamePattern: new RegExp(`^(?!.*(${LEFT_OUT.join("|")}))`),
    maxWorkers: "100%",
    // The files that a worker runs share one copy of the source, which saves loading it again for each.
    isolate: false,
  },
});
