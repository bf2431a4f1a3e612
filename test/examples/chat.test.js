// SCREENSHOTS=<folder> saves pictures of the page there.
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { launchChromium } from "../support/chromium.js";
import { hasChromium, hasRedis } from "../support/needs.js";
import { startRedis } from "../support/redis.js";
import { eventually, openProfile, startNode } from "./chat-page.js";

it("runs with no Redis, on loopback, and turns bad input down", async () => {
  const node = await startNode();
  expect(node.url).toMatch(/^http:\/\/127\.0\.0\.1:/);
  expect((await fetch(`${node.url}/server.js`)).status).toBe(404);
  const connect = (user) => {
    const gd = new SocketGD(io(node.url, { transports: ["websocket"], forceNew: true, auth: { user } }));
    onTestFinished(() => gd.close());
    return gd;
  };

  for (const user of [undefined, ["ann"], "<b>", "a".repeat(21)]) {
    const error = await new Promise((resolve) => connect(user).events.once("error", resolve));
    expect(error.code).toBe("REFUSED");
  }
  const [ann, bob] = [connect("ann"), connect("bob")];
  const rejectionOf = (message) => bob.emitWithAck("say", message).catch((error) => error.cause.code);
  for (const message of [null, { text: 1 }, { text: " " }, { text: "a".repeat(1001) }]) {
    expect(await rejectionOf(message)).toBe("BAD_TEXT");
  }
  for (const to of ["nobody", "", ["ann"]]) expect(await rejectionOf({ to, text: "hi" })).toBe("NO_SUCH_USER");

  const heard = new Promise((resolve) => bob.handle("line", resolve));
  await ann.emitWithAck("say", { from: "bob", text: "語".repeat(1000) });
  expect(await heard).toMatchObject({ from: "ann", text: "語".repeat(1000) });
  // The page would drop an echo of its own line as a repeat, so only this shows that none comes.
  const firstToAnn = new Promise((resolve) => ann.handle("line", resolve));
  await bob.emitWithAck("say", { text: "Hello" });
  expect(await firstToAnn).toMatchObject({ from: "bob" });
  expect(await node.child.kill("SIGTERM")).toEqual({ code: 0, signal: null });
  expect(node.child.stderr).not.toContain("HANDLER_FAILED");
});

describe.skipIf(!hasChromium || !hasRedis)("in Chromium, on two nodes", () => {
  let browser;
  beforeAll(async () => void (browser = await launchChromium()));
  afterAll(() => browser?.close());

  async function startChat() {
    const redis = await startRedis();
    onTestFinished(redis.stop);
    const nodes = await Promise.all([startNode(redis), startNode(redis)]);
    const profiles = await Promise.all(nodes.map((node) => openProfile(browser, node)));
    const [ann, bob] = await Promise.all([profiles[0].openTab("ann"), profiles[1].openTab("bob")]);
    await eventually(ann.people).toEqual(["bob online"]);
    await eventually(bob.people).toEqual(["ann online"]);
    return { nodes, profiles, ann, bob };
  }

  it("shows who is online, and delivers to all, in private, after an absence and after a kill", async () => {
    const { nodes, profiles, ann, bob } = await startChat();
    let cat = await profiles[1].openTab("cat");
    await eventually(ann.people).toEqual(["bob online", "cat online"]);

    const markup = `<img src=x onerror="alert(1)"> ${"w".repeat(70)}`;
    await ann.say(markup);
    for (const tab of [bob, cat]) await eventually(tab.lines).toEqual([`ann | ${markup}`]);
    await cat.page.close();
    await eventually(ann.people).toEqual(["bob online", "cat offline"]);

    await ann.press("cat offline");
    await ann.page.keyboard.type("Call me");
    await ann.page.keyboard.press("Enter");
    const annSees = [`You | ${markup} | sent`, "You to cat, in private | Call me | sent"];
    await eventually(ann.lines).toEqual(annSees);
    await bob.say("Lunch at noon?");
    await eventually(ann.lines).toEqual([...annSees, "bob | Lunch at noon?"]);
    await ann.checkLayout("chat");
    cat = await profiles[1].openTab("cat");
    await eventually(cat.lines).toEqual([
      `ann | ${markup}`,
      "ann to you, in private | Call me",
      "bob | Lunch at noon?",
    ]);

    await nodes[0].child.kill();
    await eventually(ann.connection).toBe("Not connected");
    await ann.say("Yes");
    await eventually(bob.people).toEqual(["cat online", "ann offline"]);
    profiles[0].proxy.retarget(nodes[1].port);
    await ann.page.reload();
    await eventually(bob.lines).toEqual([`ann | ${markup}`, "You | Lunch at noon? | sent", "ann | Yes"]);
    await eventually(bob.people).toEqual(["ann online", "cat online"]);
    expect(await nodes[1].child.kill("SIGTERM")).toEqual({ code: 0, signal: null });
  });

  it("keeps each message's state over reloads, retries a failed one, and leaves nothing at logout", async () => {
    const { profiles, ann, bob } = await startChat();
    const [annsProfile] = profiles;
    await ann.say("First one");
    await ann.say("Second one", "dora");
    const sent = "You | First one | sent";
    const failed = "You to dora, in private | Second one | failed";
    await eventually(ann.lines).toEqual([sent, failed]);

    await annsProfile.cutOff();
    await ann.say("Third one");
    const allStates = [sent, failed, "You | Third one | sending"];
    await eventually(ann.lines).toEqual(allStates);
    await ann.page.reload();
    await eventually(ann.connection).toBe("Not connected");
    await eventually(ann.lines).toEqual(allStates);
    expect(await ann.page.locator(".failed").textContent()).toContain(
      "failed: Nobody has logged in with that name yet.",
    );
    await ann.checkLayout("states");

    annsProfile.restore();
    await eventually(ann.lines).toEqual([sent, "You | Third one | sent", failed]);
    await eventually(bob.lines).toEqual(["ann | First one", "ann | Third one"]);
    const dora = await profiles[1].openTab("dora");
    await eventually(dora.people).toContain("bob online");
    await ann.press("Retry");
    await eventually(dora.lines).toEqual(["ann to you, in private | Second one"]);
    const allSent = [sent, "You | Third one | sent", "You to dora, in private | Second one | sent"];
    await eventually(ann.lines).toEqual(allSent);

    await ann.say("Fourth one", "nobody");
    await ann.press("Discard");
    await eventually(ann.lines).toEqual(allSent);
    await ann.say("Fifth one", "nobody");
    const withFailed = [...allSent, "You to nobody, in private | Fifth one | failed"];
    await eventually(ann.lines).toEqual(withFailed);

    const annAgain = await annsProfile.openTab("ann");
    await eventually(ann.problem).toContain("somewhere else");
    await eventually(annAgain.lines).toEqual(withFailed);
    await ann.checkLayout("displaced");
    await annsProfile.cutOff();
    await annAgain.say("Sixth one");
    await eventually(annAgain.lines).toContain("You | Sixth one | sending");
    const traces = async (tab) => new Set((await tab.stored()).match(/\bann\b|(First|Fifth|Sixth) one|dora|nobody/g));
    expect(await traces(ann)).toEqual(new Set(["ann", "First one", "Fifth one", "Sixth one", "dora", "nobody"]));

    annAgain.page.once("dialog", (dialog) => dialog.accept());
    await annAgain.press("Log out");
    for (const tab of [ann, annAgain]) await tab.page.getByLabel("Your name").waitFor();
    for (const tab of [ann, annAgain]) expect(await traces(tab), await tab.stored()).toEqual(new Set());
    await annAgain.checkLayout("login");

    annsProfile.restore();
    await bob.say("For Ann alone", "ann");
    await eventually(bob.lines).toContain("You to ann, in private | For Ann alone | sent");
    await annAgain.logIn("eve");
    await annAgain.say("Hello");
    await eventually(annAgain.lines).toEqual(["You | Hello | sent"]);
    await ann.logIn("ann");
    await eventually(ann.lines).toEqual(["bob to you, in private | For Ann alone", "eve | Hello"]);
    expect(await bob.lines()).not.toContain("ann | Sixth one");
  });
});
