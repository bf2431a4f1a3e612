import { readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { identifyConnector } from "socketgd/connector";
import { afterEach, expect, onTestFinished, test } from "vitest";
import { loadConfig } from "../../src/cli/connector/module.js";
import { killChildren, runProgram, startChild } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { listen } from "../support/ports.js";
import { createAuthority, startConnectProxy } from "../support/tls.js";
import { ID, startBackend } from "./rig.js";

const here = (path) => fileURLToPath(new URL(path, import.meta.url));
const MAIN = here("../../dist/cli/main.js");
const socketgd = (...args) => runProgram(process.execPath, [MAIN, ...args]);
const creds = { apiKey: "the-key", apiSecret: "the-secret" };

afterEach(killChildren);

async function newModule() {
  const directory = join(tempDir(), "my module #1");
  expect((await socketgd("connector", "init", directory)).code).toBe(0);
  return directory;
}

async function runAgainstBackend(givenCreds, controllerConfig) {
  const directory = await newModule();
  const near = await startBackend({ hub: { identify: identifyConnector(() => creds) } });
  near.hub.on("warning", () => {});
  const caprizaConfig = { connectorId: ID, apiUrl: `http://127.0.0.1:${near.port}`, creds: givenCreds };
  writeFileSync(join(directory, "resources/capriza.json"), JSON.stringify(caprizaConfig));
  const file = join(directory, "resources/config.json");
  const config = JSON.parse(readFileSync(file, "utf8"));
  Object.assign(config.controllerConfig, controllerConfig);
  writeFileSync(file, JSON.stringify(config));
  return { ...near, child: startChild(MAIN, { args: ["connector", "run", directory] }) };
}

function configFrom(content) {
  const directory = tempDir();
  writeFileSync(join(directory, "config.json"), content);
  return loadConfig(directory, join(directory, "config.json"), { withBackend: false }).config;
}

test("help exits with 0, and a wrong command line with 2", async () => {
  const lines = [["--help"], ["connector", "--help"], ["nonsense"], ["connector", "run"], ["connector", "--what"]];
  const results = await Promise.all(lines.map((args) => socketgd(...args)));
  expect(results.map(({ code }) => code)).toEqual([0, 0, 2, 2, 2]);
  expect(results[1].stdout).toContain("Exit codes");
});

test("init makes a module that checks, and overwrites nothing", async () => {
  const directory = await newModule();
  const { dependencies } = JSON.parse(readFileSync(join(directory, "package.json"), "utf8"));
  expect(Object.keys(dependencies)).toEqual(["lmdb", "socket.io-client", "socketgd"]);
  const { code, stdout } = await socketgd("connector", "check", directory);
  expect([code, JSON.parse(stdout)[0].public]).toEqual([0, { title: "Train to Lyon", amount: 84.5 }]);
  expect((await socketgd("connector", "init", directory)).code).toBe(2);
});

test("check names a missing method and a bad record", async () => {
  const directory = await newModule();
  const checkWith = (changes) => {
    writeFileSync(join(directory, "index.js"), `module.exports = { ...require("./lib/connector.js"), ${changes} };`);
    return socketgd("connector", "check", directory);
  };
  expect(await checkWith("approve: null")).toMatchObject({ code: 2, stderr: expect.stringContaining("lacks approve") });
  const bad = await checkWith('fetch: () => [{ number: "E-7" }]');
  expect(bad).toMatchObject({ code: 1, stderr: expect.stringMatching(/index 0 \(E-7\).*amount/) });
});

test.each(["module.exports =", "export default"])("resources/transformer.js may start with %s", async (start) => {
  const directory = await newModule();
  const write = (name, text) => writeFileSync(join(directory, "resources", name), text);
  const check = () => socketgd("connector", "check", directory);
  write("package.json", JSON.stringify({ type: start.startsWith("export") ? "module" : "commonjs" }));
  write("transformer.js", `${start} { public: { why: "{{purpose}}" }, private: { id: "{{number}}" } };`);
  expect(JSON.parse((await check()).stdout)[0].public).toHaveProperty("title");
  write("config.json", "{}");
  expect(JSON.parse((await check()).stdout)[0].public).toEqual({ why: "Train to Lyon" });
  write("transformer.js", `${start} {`);
  expect(await check()).toMatchObject({ code: 2, stderr: expect.stringContaining("transformer.js") });
});

test("a new module dials nothing until its credentials are replaced", async () => {
  const directory = await newModule();
  let dialled = 0;
  const server = createServer((socket) => socket.destroy(void dialled++));
  onTestFinished(() => void server.close());
  const file = join(directory, "resources/capriza.json");
  const apiUrl = `http://127.0.0.1:${await listen(server)}`;
  writeFileSync(file, JSON.stringify({ ...JSON.parse(readFileSync(file, "utf8")), apiUrl }));
  const child = startChild(MAIN, { args: ["connector", "run", directory] });
  await child.output(/capriza\.json: caprizaConfig\.creds: .*placeholder|Cannot reach/);
  expect(dialled).toBe(0);
  expect((await child.exited).code).toBe(2);
});

test("run reads its certificates from files, goes through a proxy, and logs why it cannot but no secret", async () => {
  const directory = await newModule();
  const write = (name, text) => writeFileSync(join(directory, "resources", name), text);
  const authority = createAuthority();
  const { cert, key, passphrase } = authority.issue({ passphrase: "open sesame" });
  const { port, sync } = await startBackend({ tls: { ...authority.issue(), ca: authority.ca, requestCert: true } });
  const proxy = await startConnectProxy({ credentials: "gate:hunter2" });
  onTestFinished(proxy.close);
  write("authority.pem", Buffer.from(`\uFEFF${authority.ca.replaceAll("\n", "\r\n")}`, "utf16le"));
  write("client.pem", cert + key);
  const run = (ca) => {
    const tls = { ca, cert: "client.pem", key: "resources\\client.pem", passphrase };
    const network = { apiUrl: `https://127.0.0.1:${port}`, tls, proxy: proxy.url.replace("//", "//gate:hunter2@") };
    write("capriza.json", JSON.stringify({ connectorId: ID, creds, ...network }));
    return startChild(MAIN, { args: ["connector", "run", directory, "--log-level", "debug"] });
  };
  const lost = run("nowhere.pem");
  await lost.output(/capriza\.json: caprizaConfig\.tls\.ca: /);
  const untrusting = run(undefined);
  await untrusting.output(/"reason":"[^"]*certificate/);
  await untrusting.kill();
  const trusting = run(["authority.pem"]);
  expect((await sync()).added).toBe(2);
  await trusting.kill("SIGTERM");
  for (const { stdout, stderr } of [lost, untrusting, trusting]) {
    expect(stdout + stderr).not.toMatch(/hunter2|open sesame|PRIVATE KEY/);
  }
});

test("run serves tasks and drains on SIGTERM", async () => {
  const { child, sync } = await runAgainstBackend(creds);
  expect((await sync()).added).toBe(2);
  expect((await child.kill("SIGTERM")).code).toBe(0);
  expect(JSON.parse(child.stdout.split("\n").find((line) => line.includes("stopped"))).msg).toBe("stopped");
  expect(child.stdout + child.stderr).not.toContain(creds.apiSecret);
});

test.each([
  [5, { ...creds, apiSecret: "wrong" }, {}],
  [3, creds, { monitorMemoryInterval: 10, memoryMaxLowerLimit: 1 }],
  [4, creds, { monitorMemoryInterval: 10, memoryMaxUpperLimit: 1 }],
])("run exits with %i", async (code, givenCreds, settings) => {
  expect((await (await runAgainstBackend(givenCreds, settings)).child.exited).code).toBe(code);
});

test("config has the documented defaults, and reads the same as Windows saves it", () => {
  const text = '{\r\n  "blConfig": { "city": "Zürich" }\r\n}\r\n';
  const clean = configFrom(text.replaceAll("\r", ""));
  expect(clean.controllerConfig).toEqual({
    sourceIdPath: "private.id",
    bulkSize: 100_000,
    taskProgressInterval: 30_000,
    monitorMemoryInterval: 300_000,
    memoryMaxLowerLimit: 1000,
    memoryMaxUpperLimit: 1500,
    maxConcurrentTasks: 5,
    taskTimeout: 1_800_000,
    separateBlLog: false,
  });
  const utf16 = (content) => Buffer.from(content, "utf16le");
  for (const content of [`\uFEFF${text}`, utf16(`\uFEFF${text}`), utf16(`\uFEFF${text}`).swap16(), utf16(text)]) {
    expect(configFrom(content)).toEqual(clean);
  }
});

test.each([
  ['{\r\n"a": 1,\r\n}', /config\.json: line 3, column 1: .*comma/],
  ['{\n"a": 1,\n"b": hunter2\n}', /config\.json: line 3, column 6: not valid JSON\. Check[^2]*$/],
  ['{\n"a": "C:\\data"}', /line 2.*backslash/],
  ['{\n"a": 1\n', /line 2: the JSON ends too soon/],
  [Buffer.from('{\n"a": "Zürich"}', "latin1"), /line 2: .*UTF-8/],
  ['{"controllerConfig":{"bulkSize":"9"}}', /config\.json: controllerConfig\.bulkSize: expected a whole number/],
  ['{"controllerConfig":{"taskTimeout":3e9}}', /taskTimeout: expected .* to 2147483647/],
  ['{"controlerConfig":{}}', /controlerConfig: unknown key\. Did you mean "controllerConfig"/],
  ['{"bulkSize":5}', /bulkSize: belongs inside controllerConfig/],
  ['{"systemConfig":"nowhere.json"}', /systemConfig: .*there is no .*nowhere\.json/],
  ['{"controllerConfig":{"caprizaConfig":{"apiURL":"x"}}}', /Did you mean "apiUrl"/],
])("the config %j is refused with its cause", (content, message) => {
  expect(() => configFrom(content)).toThrow(message);
});

test("the example runs to its end", async () => {
  const { code, stdout, stderr } = await runProgram(process.execPath, [here("../../examples/connector/run.js")]);
  expect([code, stderr]).toEqual([0, ""]);
  expect(stdout).toContain("0 new, 1 changed, 0 gone, 116 unchanged");
});
