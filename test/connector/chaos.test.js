import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { FileStore } from "socketgd/file";
import { afterEach, expect, onTestFinished, test } from "vitest";
import { PASSWORD, startExpenseSystem } from "../../examples/connector/expense-system.js";
import { killChildren, startChild } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { freePort } from "../support/ports.js";
import { startProxy } from "../support/proxy.js";
import { until } from "../support/wait.js";

const ACTIONS = 200;
const KILLS_EACH = 4;
const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const MODULE = here("../../examples/connector/expenses");

afterEach(killChildren);

test("200 actions under cuts and kills are each applied at most once, and each has an outcome", async () => {
  const folder = tempDir();
  const port = await freePort();
  const proxy = await startProxy(port);
  const outcomes = new Map();
  const faults = { connector: 0, backend: 0, cut: 0 };
  let requests = [];
  let backend, connector;

  async function startBackend() {
    backend = startChild(here("backend-program.js"), { args: [port, join(folder, "backend")] });
    backend.process.on("message", ({ type, taskId, outcome }) => type === "outcome" && outcomes.set(taskId, outcome));
    await backend.next("ready");
    for (const request of requests) if (!outcomes.has(request.taskId)) backend.send(request);
  }
  function startConnector() {
    const args = ["connector", "run", MODULE, "--config", join(folder, "config.json"), "--data", folder];
    connector = startChild(here("../../dist/cli/main.js"), { args });
  }

  // Faults follow the actions' count, so they fall among running actions on a machine of any speed.
  let arrived = 0;
  let killing = Promise.resolve();
  const kill = (side) =>
    (killing = killing.then(async () => {
      faults[side]++;
      await (side === "backend" ? backend : connector).kill();
      await (side === "backend" ? startBackend() : startConnector());
    }));
  const system = await startExpenseSystem({
    count: ACTIONS,
    async beforeAction() {
      arrived++;
      if (arrived % 40 === 10 && arrived < 40 * KILLS_EACH) await kill("connector");
      else if (arrived % 40 === 30 && arrived < 40 * KILLS_EACH) await kill("backend");
      else if (arrived % 13 === 0) faults.cut += Math.min(1, proxy.cut());
      await sleep(Math.random() * 10);
    },
    afterAction: () => sleep(Math.random() * 10),
  });
  onTestFinished(() => (system.close(), proxy.close()));
  const config = JSON.parse(readFileSync(join(MODULE, "resources/config.json"), "utf8"));
  const caprizaConfig = { connectorId: "acme", apiUrl: proxy.url, creds: { apiKey: "key", apiSecret: "secret" } };
  writeFileSync(
    join(folder, "config.json"),
    JSON.stringify({ ...config, caprizaConfig, systemConfig: { url: system.url } }),
  );

  await startBackend();
  startConnector();
  backend.send({ type: "sync" });
  const { approvals } = await backend.next("bulk");
  requests = approvals.map((approval, n) => ({
    type: n % 2 ? "approve" : "reject",
    taskId: approval.private.id,
    request: { approval, credentials: { password: PASSWORD }, rejectionReason: "No receipt" },
  }));
  for (const request of requests) backend.send(request);
  const what = () =>
    `${ACTIONS} outcomes, with ${outcomes.size}\n${connector.stdout.slice(-1500)}${connector.stderr}${backend.stderr}`;
  await until(() => outcomes.size === ACTIONS, { timeoutMs: 200_000, what });
  await killing;

  expect(faults).toMatchObject({ connector: KILLS_EACH, backend: KILLS_EACH });
  expect(faults.cut).toBeGreaterThan(3);
  for (const { taskId, type } of requests) {
    const verbs = system.actions.filter(({ number }) => number === taskId).map(({ verb }) => verb);
    const allowed = { done: [[type]], recovered: [[type]], OUTCOME_UNKNOWN: [[], [type]] }[outcomes.get(taskId)];
    expect(allowed, `${taskId}: ${outcomes.get(taskId)}`).toContainEqual(verbs);
  }
  // Only an action that was running at a kill of the connector may be in doubt, and five run at once.
  const inDoubt = [...outcomes.values()].filter((outcome) => outcome !== "done").length;
  expect(inDoubt).toBeGreaterThanOrEqual(KILLS_EACH);
  expect(inDoubt).toBeLessThanOrEqual(5 * KILLS_EACH);

  await killChildren();
  const store = new FileStore(join(folder, "backend"));
  const rows = await store.scanRows("connector-tasks", { limit: 10_000 });
  await store.close();
  expect(rows.length).toBeGreaterThanOrEqual(ACTIONS);
  expect(rows.filter(({ value }) => Buffer.from(value).includes(PASSWORD))).toEqual([]);
  const dataFile = readdirSync(join(folder, "store"), { recursive: true }).find((name) => name.endsWith("data.mdb"));
  expect(readFileSync(join(folder, "store", dataFile)).includes(PASSWORD)).toBe(false);
}, 240_000);
