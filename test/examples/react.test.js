import { expect, it } from "vitest";
import { hasChromium } from "../support/needs.js";
import { until } from "../support/wait.js";
import { bundle, openBundle } from "./bundled-page.js";

it.skipIf(!hasChromium)("leaves one live connection and keeps the outbox under StrictMode", async () => {
  const { files } = await bundle("react", "development");
  const { page, io, hub, received, problems, open, setOffline, send, listed } = await openBundle(files);
  const press = (name) => page.getByRole("button", { name, exact: true }).click();
  const handshakes = [];
  page.on("request", (request) => /socket\.io\/(?!.*sid=)/.test(request.url()) && handshakes.push(request.url()));
  const connections = () => io.of("/").sockets.size;

  await open();
  await send("first");
  await until(async () => (await listed()).includes("first"));
  // StrictMode really ran the effect twice.
  expect(handshakes).toHaveLength(2);
  await expect.poll(connections, { timeout: 10_000 }).toBe(1);
  await until(() => hub.stats().pending === 0);

  setOffline(true);
  await until(() => connections() === 0);
  await send("second");
  await press("Unmount");
  await press("Mount");
  await send("third");
  await press("Unmount");
  await press("Mount");
  expect(received).toEqual(["first"]);

  setOffline(false);
  await until(async () => (await listed()).includes("third"));
  expect(await listed()).toEqual(["second", "third"]);
  await expect.poll(connections, { timeout: 10_000 }).toBe(1);
  await until(() => hub.stats().pending === 0);

  await press("Unmount");
  await until(() => connections() === 0);
  const [peer, ...otherPeers] = hub.peers();
  await hub.to(peer.name).enqueue("saved", "while unmounted");
  await press("Mount");
  await until(async () => (await listed()).includes("while unmounted"));

  expect(await listed()).toEqual(["while unmounted"]);
  expect(received).toEqual(["first", "second", "third"]);
  expect([connections(), otherPeers.length]).toEqual([1, 0]);
  expect(problems).toEqual([]);
});
