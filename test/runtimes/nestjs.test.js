import { cpSync, existsSync, readFileSync } from "node:fs";
import { basename, join } from "node:path";
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { root } from "../../scripts/entries.js";
import { runProgram, startProgram } from "../support/child.js";
import { hasNest, RUNTIMES_FOLDER } from "../support/needs.js";
import { applicationWith } from "./application.js";

const EXAMPLE = join(root, "examples/nestjs");
const manifestIn = (folder) => JSON.parse(readFileSync(join(folder, "package.json"), "utf8"));
const { dependencies, devDependencies } = manifestIn(EXAMPLE);
const { socketgd: _, ...packages } = { ...dependencies, ...devDependencies };

it("the NestJS example asks for the versions that it is tested with", () => {
  expect({ ...manifestIn(root).devDependencies, ...manifestIn(RUNTIMES_FOLDER).devDependencies }).toMatchObject(
    packages,
  );
});

describe.skipIf(!hasNest)("the NestJS example", () => {
  let cwd, compiled;
  beforeAll(async () => {
    cwd = applicationWith(...Object.keys(packages));
    cpSync(EXAMPLE, cwd, { recursive: true, filter: (path) => basename(path) !== "node_modules" });
    // The compiler writes its output even if the types are wrong.
    compiled = await runProgram(process.execPath, ["node_modules/typescript/bin/tsc"], { cwd });
  });

  // `npm run build:js` writes no declarations.
  it.skipIf(!existsSync(join(root, "dist/index.d.ts")))("has no type error", () => {
    expect(compiled).toMatchObject({ code: 0, stdout: "" });
  });

  async function startServer() {
    const server = startProgram(process.execPath, ["dist/main.js"], { cwd, env: { PORT: "0" } });
    onTestFinished(() => server.kill());
    const [, url] = await server.output(/Listening on (\S+)\n/);
    return { server, url };
  }

  it("keeps a notice from its controller until the user connects, and answers an order", async () => {
    const { url } = await startServer();
    const post = (notice) =>
      fetch(`${url}/users/ann/notices`, {
        method: "POST",
        headers: { "content-type": "application/json" },
        body: JSON.stringify(notice),
      });
    expect((await post({ text: 7 })).status).toBe(400);
    expect((await post({ text: "We are open." })).status).toBe(202);

    const client = startProgram(process.execPath, ["client.js", "ann", "tea", url], { cwd });
    onTestFinished(() => client.kill());
    await client.output(/^Notice: We are open\.$/m);
    await client.output(/^Order 1: tea for ann$/m);
    expect(client.stderr).toBe("");
  });

  it("rejects a bad order, and ends on SIGTERM with a client connected", async () => {
    const { server, url } = await startServer();
    const socket = io(url, { auth: { user: "bob" }, reconnection: false });
    const gd = new SocketGD(socket);
    onTestFinished(() => gd.close());
    await expect(gd.emitWithAck("order", 7)).rejects.toMatchObject({ message: expect.stringContaining("An item is") });
    await server.kill("SIGTERM");
    expect(server.stdout).toContain("The hub has closed.");
  });
});
