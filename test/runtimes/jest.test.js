import { expect, it } from "vitest";
import { runProgram } from "../support/child.js";
import { hasJest, runtimePackage } from "../support/needs.js";
import { applicationWith } from "./application.js";
import { startEchoHub } from "./echo-hub.js";

it.skipIf(!hasJest).each([
  ["jsdom", "jsdom", {}],
  ["jsdom and Node's export conditions", "jsdom", { customExportConditions: ["node"] }],
  ["node", "node", {}],
])("a client works in Jest with %s", async (_, environment, testEnvironmentOptions) => {
  const cwd = applicationWith("socket.io-client");
  const config = {
    testEnvironment: runtimePackage(`jest-environment-${environment}`),
    testEnvironmentOptions,
    testRegex: "in-jest\\.cjs$",
    testTimeout: 30_000,
    cacheDirectory: "<rootDir>/cache",
    watchman: false,
  };
  // After a polling socket in jsdom, Jest can take half a minute to exit by itself.
  const args = [
    runtimePackage("jest/bin/jest.js"),
    "--runInBand",
    "--json",
    "--forceExit",
    "--config",
    JSON.stringify(config),
  ];
  const { code, stdout, stderr } = await runProgram(process.execPath, args, {
    cwd,
    env: { HUB_URL: await startEchoHub() },
  });
  expect(code, stderr).toBe(0);
  expect(JSON.parse(stdout).numPassedTests).toBe(24);
});
