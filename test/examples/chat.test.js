import { once } from "node:events";
import { fileURLToPath } from "node:url";
import { expect, it, onTestFinished } from "vitest";
import { startProgram } from "../support/child.js";
import { spawnOwned } from "../support/cleanup.js";
import { hasRedis } from "../support/needs.js";
import { startRedis } from "../support/redis.js";
import { until } from "../support/wait.js";

const program = (name) => fileURLToPath(new URL(`../../examples/chat/${name}`, import.meta.url));

async function startServer(redis) {
  const child = startProgram(process.execPath, [program("server.js"), 0], { env: { REDIS_URL: redis.url } });
  onTestFinished(() => child.kill());
  return { child, url: (await child.output(/http:\S+(?=\n)/))[0] };
}

async function startUser(name, ...servers) {
  const child = spawnOwned(process.execPath, [program("client.js"), name, ...servers.map(({ url }) => url)]);
  onTestFinished(() => void child.kill());
  let output = "";
  child.stdout.setEncoding("utf8").on("data", (text) => (output += text));
  await until(() => output.includes("Joined"));
  return {
    say: (texts) => child.stdin.write(`${texts.join("\n")}\n`),
    heard: (from) => [...output.matchAll(new RegExp(`^${from}: (.*)\n`, "gm"))].map((match) => match[1]),
    quit: () => (child.stdin.end(), once(child, "exit")),
  };
}

it.skipIf(!hasRedis)("chats across two nodes, through a kill and an absence", async () => {
  const redis = await startRedis();
  onTestFinished(redis.stop);
  const [first, second] = await Promise.all([startServer(redis), startServer(redis)]);
  const [ann, bob] = await Promise.all([startUser("ann", first, second), startUser("bob", second, first)]);
  const lines = Array.from({ length: 200 }, (_, n) => `line ${n}`);

  ann.say(lines.slice(0, 100));
  await until(() => bob.heard("ann").length > 0);
  await first.child.kill();
  ann.say(lines.slice(100));
  bob.say(lines);
  await until(() => [ann, bob].every((user) => user.heard("ann").length + user.heard("bob").length >= 400));
  for (const user of [ann, bob]) expect([user.heard("ann"), user.heard("bob")]).toEqual([lines, lines]);

  expect(await bob.quit()).toEqual([0, null]);
  ann.say(["while you were \u001baway"]);
  await until(() => ann.heard("ann").length === 201);
  const bobAgain = await startUser("bob", second);
  await until(() => bobAgain.heard("ann").includes("while you were  away"));
  expect(await second.child.kill("SIGTERM")).toEqual({ code: 0, signal: null });
});
