import { execFileSync } from "node:child_process";
import { randomBytes } from "node:crypto";
import {
  chmodSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { gunzipSync } from "node:zlib";
import fc from "fast-check";
import { open as openLmdb } from "lmdb";
import { SocketGD } from "socketgd";
import { afterEach, describe, expect, onTestFinished, test } from "vitest";
import { FileStore } from "../../src/stores/file/index.js";
import { MemoryStore } from "../../src/stores/memory.js";
import { loadOptional } from "../../src/stores/optional.js";
import { testStore } from "../../src/stores/testing/index.js";
import { appendOf, bytes, commitOf, count, mail, mailIds, own } from "../../src/stores/testing/kit.js";
import { killChildren, startChild } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { findProgram } from "../support/needs.js";
import { until } from "../support/wait.js";
import { checkFixture } from "./fixtures/contents.js";

afterEach(killChildren);

const onWindows = process.platform === "win32";
const dataFile = (directory) => join(directory, "socketgd-v1", "data.mdb");
const text = (value) => Buffer.from(value).toString();

function open(directory = tempDir("file"), options) {
  const store = new FileStore(directory, options);
  onTestFinished(() => store.close());
  return store;
}

/** A store whose methods run in a child process. */
async function openInChild(directory) {
  const child = startChild(new URL("programs/file-store.js", import.meta.url), { args: [directory] });
  await child.next("ready");
  let lastId = 0;
  async function call(method, args) {
    const id = ++lastId;
    child.send({ id, method, args });
    const { result, error } = await child.next((message) => message.id === id);
    if (error) throw Object.assign(new Error(), error);
    return result;
  }
  return {
    child,
    remote: new Proxy(
      {},
      {
        get:
          (_, method) =>
          (...args) =>
            call(method, args),
      },
    ),
  };
}

/** A closed store with a few levels of pages. */
async function filledDirectory() {
  const store = open();
  await store.writeRows(
    "t",
    count(2000, (i) => ({ key: `${i}`, value: randomBytes(i % 100 ? 100 : 20_000) })),
  );
  await store.close();
  return store.directory;
}

describe("FileStore", () => {
  testStore({ test, open: () => new FileStore(tempDir("file")), reopen: ({ directory }) => new FileStore(directory) });
});

describe("writing", () => {
  const transactionsIn = (directory) => {
    const file = readFileSync(dataFile(directory));
    return Math.max(...[0, file.readUInt32LE(48)].map((page) => Number(file.readBigUInt64LE(page + 152))));
  };

  test("the writes of one tick share a transaction", async () => {
    const store = open();
    await store.notify("a");
    const before = transactionsIn(store.directory);
    await Promise.all(count(200, (i) => own(store, `name-${i}`)));
    expect(transactionsIn(store.directory)).toBe(before + 1);
  });

  test("the writes of one transaction see each other, exactly as in memory", async () => {
    const key = fc.nat(30).map(String);
    const write = fc.record({ key, value: fc.option(fc.uint8Array({ maxLength: 4 }), { freq: 3 }) });
    const call = fc.tuple(
      fc.array(write),
      fc.record({ maxRows: fc.nat(20), maxBytes: fc.nat(50) }, { requiredKeys: [] }),
    );
    const store = open();
    let tables = 0;
    const property = fc.asyncProperty(fc.array(fc.array(call), { maxLength: 4 }), async (batches) => {
      const [table, model] = [`t${tables++}`, new MemoryStore()];
      const contents = async (from) =>
        (await from.scanRows(table, { limit: 99 })).map(({ key, value }) => [key, ...value]);
      for (const batch of batches) {
        await Promise.all([store, model].flatMap((each) => batch.map((args) => each.writeRows(table, ...args))));
        expect(await contents(store)).toEqual(await contents(model));
      }
    });
    await fc.assert(property);
  });

  test("a bad write is rolled back, and its neighbours go through", async () => {
    const store = open();
    const write = (...keys) =>
      store.writeRows(
        "t",
        keys.map((key) => ({ key, value: bytes("v") })),
      );
    const outcomes = await Promise.allSettled([write("a"), write("b", "k".repeat(2000)), write("c")]);
    expect(outcomes.map(({ value, reason }) => value ?? reason.code)).toEqual([true, "INVALID_ARGUMENT", true]);
    expect((await store.scanRows("t", { limit: 9 })).map(({ key }) => key)).toEqual(["a", "c"]);
    expect(await store.countRows("t")).toBe(2);
  });

  test("close waits for writes under way, and later calls fail", async () => {
    const store = open();
    const appended = store.append("a", appendOf([mail("m")]));
    await store.close();
    expect(await appended).toBe("appended");
    await expect(store.notify("a")).rejects.toMatchObject({ code: "STORE_UNAVAILABLE", delivered: "no" });
    expect(await mailIds(open(store.directory), "a")).toEqual(["m"]);
  });

  test("stores on one directory open and close while another writes", async () => {
    const directory = tempDir("file");
    const visit = async (i) => {
      await new Promise((resolve) => setTimeout(resolve, i));
      const store = new FileStore(directory);
      await store.append("a", appendOf([mail(`${i}`)]));
      await store.close();
    };
    await Promise.all(count(40, visit));
    expect(await mailIds(open(directory), "a")).toHaveLength(40);
    expect(readdirSync(directory)).toEqual(["socketgd-v1"]);
  });

  test("a killed process loses no commit that had returned, and leaves none half done", async () => {
    const directory = tempDir("file");
    for (let round = 0; round < 3; round++) {
      const { child } = await openInChild(directory);
      child.send({ method: "commitForever", args: ["a"] });
      await child.next(({ sequence }) => sequence === 20);
      await child.kill();
      const store = open(directory);
      const { records } = await own(store, "a");
      expect(Number(text(records.get("left")))).toBeGreaterThanOrEqual(child.messages.at(-1).sequence);
      expect(records.get("right")).toEqual(records.get("left"));
      await store.close();
    }
  });

  test("process.exit does not wait for a write", async () => {
    const { child, remote } = await openInChild(tempDir("file"));
    await remote.notify("a");
    child.send({ method: "blockWhileWriting", args: [100] });
    expect(await until(() => child.exit)).toEqual({ code: 3, signal: null });
  });
});

describe("several processes", () => {
  test("create one store between them, and lose no append", async () => {
    const directory = join(tempDir("file"), "new");
    const children = await Promise.all(count(3, () => openInChild(directory)));
    const appends = children.flatMap(({ remote }, c) =>
      count(30, (i) => remote.append("a", appendOf([mail(`${c}/${i}`)]))),
    );
    await Promise.all(appends);
    expect(new Set(await mailIds(open(directory), "a")).size).toBe(90);
  });

  test("are fenced from each other", async () => {
    const store = open();
    const { remote } = await openInChild(store.directory);
    const { token } = await own(store, "a");
    await store.commit("a", commitOf(token, 1, { x: "1" }));
    expect(text((await own(remote, "a")).records.get("x"))).toBe("1");
    expect(await store.readMail("a", { token, sequence: 1 }, 0)).toBe("superseded");
    expect(await store.commit("a", commitOf(token, 2, { x: "2" }))).toBe("superseded");
  });

  test("hear of each other's changes to the names they watch, and of missed ones", async () => {
    const store = open();
    const { child, remote } = await openInChild(store.directory);
    const hint = (name) => child.next((message) => message.name === name);
    // In one tick, because only the first poll hints every watcher.
    await remote.watch("a", "quiet");
    await Promise.all([hint("a"), hint("quiet")]);
    for (const change of [
      () => own(store, "a"),
      () => store.append("a", appendOf([mail("m")])),
      () => store.notify("a"),
    ]) {
      await change();
      await hint("a");
    }
    expect(child.messages.filter(({ name }) => name === "quiet")).toHaveLength(1);

    if (onWindows) return;
    child.signal("SIGSTOP");
    await store.notify("quiet");
    for (let i = 0; i < 300; i++) await store.notify("other");
    child.signal("SIGCONT");
    await hint("quiet");
  });

  test("are not held up by one whose event loop is blocked", async () => {
    const store = open();
    const { child, remote } = await openInChild(store.directory);
    await own(remote, "a");
    child.send({ method: "blockWhileWriting", args: [50_000] });
    await child.next("blocked");
    await own(store, "a", "next");
    expect([(await store.describe("a")).owner, child.process.exitCode]).toEqual(["next", null]);
  });

  test.each([
    ["is killed in a read", "dieWhileReading", (child) => child.exited],
    ["blocks after a read", "blockAfterReading", (child) => child.next("blocked")],
  ])("go on reusing the file's space when one %s", async (_, method, hasStopped) => {
    const store = open();
    const { token } = await own(store, "a");
    const { child } = await openInChild(store.directory);
    child.send({ method, args: [] });
    await hasStopped(child);
    for (let sequence = 1; sequence <= 200; sequence++) {
      expect(await store.commit("a", commitOf(token, sequence, { x: `${sequence}` }))).toBe("committed");
    }
    // With a snapshot held, every commit adds at least two pages.
    const file = readFileSync(dataFile(store.directory));
    expect(file.length / file.readUInt32LE(48)).toBeLessThan(100);
  });

  test("keep a live reader's place, even if it opens and closes a second store there", async () => {
    const store = open();
    await store.notify("a");
    const second = open(store.directory);
    await second.describe("a");
    await second.close();
    await store.describe("a");
    await own((await openInChild(store.directory)).remote, "a", "child");
    expect((await store.describe("a")).owner).toBe("child");
  });

  test("a slow writer gets its turn beside a quick one", async () => {
    const store = open();
    const { child } = await openInChild(store.directory);
    child.send({ method: "commitForever", args: ["a"] });
    await child.next("committed");
    await store.writeRows(
      "t",
      count(20_000, (i) => ({ key: `${i}`, value: bytes("v") })),
    );
    expect(await store.countRows("t")).toBe(20_000);
  });

  test("a watcher does not keep a process alive", async () => {
    const { child, remote } = await openInChild(tempDir("file"));
    await remote.watch("a");
    await child.next("hint");
    await remote.leave();
    await until(() => child.process.exitCode === 0);
  });
});

describe.skipIf(!findProgram("prlimit"))("a full disk", () => {
  const limitFiles = (child, bytes) => execFileSync("prlimit", ["--pid", `${child.pid}`, `--fsize=${bytes}:`]);
  const refusal = { code: "STORE_UNAVAILABLE", delivered: "no", message: expect.stringContaining("disk has room") };

  test("refuses writes, keeps what it had, and goes on when there is room", async () => {
    const directory = tempDir("file");
    const { child, remote } = await openInChild(directory);
    await remote.notify("a");
    limitFiles(child, 500_000);
    const send = (id) => remote.append("a", appendOf([mail(id, "x".repeat(40_000))]));
    const accepted = [];
    for (let refused = 0, id = 0; refused < 20; id++) {
      expect(id).toBeLessThan(100);
      const error = await send(`${id}`).then(
        () => void accepted.push(`${id}`),
        (error) => error,
      );
      if (error) expect(error, `refusal ${refused++}`).toMatchObject(refusal);
    }
    expect(accepted.length).toBeGreaterThan(0);
    expect(await mailIds(remote, "a")).toEqual(accepted);

    limitFiles(child, "unlimited");
    await send("after");
    await remote.close();
    expect(await mailIds(open(directory), "a")).toEqual([...accepted, "after"]);
  });

  test.each([0, 10_000, 16_384])("leaves no half-made store, with room for %i bytes a file", async (room) => {
    const directory = tempDir("file");
    const { child, remote } = await openInChild(directory);
    limitFiles(child, room);
    await expect(remote.append("a", appendOf([mail("m", "x".repeat(40_000))]))).rejects.toMatchObject(refusal);
    limitFiles(child, "unlimited");
    await remote.append("a", appendOf([mail("after")]));
    expect(await mailIds(remote, "a")).toEqual(["after"]);
    expect(readdirSync(directory)).toEqual(["socketgd-v1"]);
  });
});

describe("the directory", () => {
  test.skipIf(onWindows)("and its files are private", async () => {
    const top = join(tempDir("file"), "made");
    await own(open(join(top, "for.us")), "a");
    const modes = [".", ...readdirSync(top, { recursive: true })].map((path) => statSync(join(top, path)).mode & 0o777);
    expect(modes).toEqual([0o700, 0o700, 0o700, 0o600, 0o600]);
  });

  test.skipIf(onWindows).each([".", "socketgd-v1/data.mdb", "socketgd-v1/lock.mdb"])(
    "gives a clear error while %s is unwritable",
    async (locked) => {
      const directory = locked === "." ? tempDir("file") : await filledDirectory();
      const paths = [".", ...readdirSync(directory, { recursive: true })];
      for (const path of paths) chmodSync(join(directory, path), path === locked ? 0o555 : 0o777);
      const { remote } = await openInChild(directory);
      // Permissions do not bind root.
      if (process.getuid() === 0) await remote.becomeNobody();
      await expect(own(remote, "a")).rejects.toMatchObject({ code: "STORE_UNAVAILABLE", delivered: "no" });
      chmodSync(join(directory, locked), 0o777);
      expect(await remote.append("a", appendOf([mail("m")]))).toBe("appended");
    },
  );

  test("must hold a store already with create: false", async () => {
    const empty = tempDir("file");
    for (const directory of [empty, join(empty, "typo")]) {
      expect(() => new FileStore(directory, { create: false })).toThrow(`There is no socketgd store in ${directory}`);
    }
    expect(readdirSync(empty)).toEqual([]);
    expect(await open(await filledDirectory(), { create: false }).countRows("t")).toBe(2000);
  });

  test("must be a path, and not a file's", async () => {
    for (const bad of [undefined, "", {}]) expect(() => new FileStore(bad)).toThrow("needs the path of a directory");
    const file = join(tempDir("file"), "file");
    writeFileSync(file, "text");
    await expect(own(open(file), "a")).rejects.toMatchObject({ code: "STORE_UNAVAILABLE", delivered: "no" });
  });

  test("that a watcher cannot open is reported to each listener once, and watched when it can be", async () => {
    const directory = join(tempDir("file"), "blocked");
    writeFileSync(directory, "text");
    const store = open(directory);
    const [early, late, stopped, hints] = [[], [], [], []];
    store.onProblem((error) => early.push(error));
    store.onProblem((error) => stopped.push(error))();
    store.watch("a", () => hints.push("a"));
    await until(() => early.length);
    store.onProblem((error) => late.push(error));
    await until(() => late.length);
    rmSync(directory);
    await until(() => hints.length);
    const problem = { code: "STORE_UNAVAILABLE", message: expect.stringContaining(directory) };
    expect([early, late, stopped]).toMatchObject([[problem], [problem], []]);
  });

  test("whose hints cannot be read is reported, and its watchers are told to look", async () => {
    const store = open();
    const [problems, hints] = [[], []];
    store.onProblem((error) => problems.push(error));
    store.watch("a", () => hints.push("a"));
    await until(() => hints.length);
    const { root } = store.database;
    root.get = () => {
      throw new Error("Input/output error");
    };
    await until(() => problems.length && hints.length > 1);
    delete root.get;
    expect(problems).toMatchObject([{ code: "STORE_UNAVAILABLE", message: expect.stringContaining("Input/output") }]);
  });

  test("in format 1 is resumed", async () => {
    const directory = tempDir("file");
    mkdirSync(join(directory, "socketgd-v1"));
    writeFileSync(
      dataFile(directory),
      gunzipSync(readFileSync(new URL("fixtures/file-format-1.mdb.gz", import.meta.url))),
    );
    await checkFixture(open(directory, { create: false }));
  });

  test("with a newer format is refused by name and left untouched", async () => {
    const directory = await filledDirectory();
    renameSync(join(directory, "socketgd-v1"), join(directory, "socketgd-v2"));
    const error = { code: "STORE_FORMAT", message: expect.stringMatching(/has format 2.*Upgrade/) };
    await expect(own(open(directory), "a")).rejects.toMatchObject(error);
    expect(readdirSync(directory)).toEqual(["socketgd-v2"]);
  });

  const rewrite = (change) => (file) => writeFileSync(file, change(readFileSync(file)));
  const pageBytes = (data) => data.readUInt32LE(48);
  const DAMAGE = {
    missing: (file) => rmSync(file),
    empty: rewrite(() => ""),
    text: rewrite(() => "not a database\n".repeat(5000)),
    "cut inside its header": rewrite((data) => data.subarray(0, 3000)),
    "cut in half": rewrite((data) => data.subarray(0, data.length / 2)),
    "a page short": rewrite((data) => data.subarray(0, -pageBytes(data))),
    "zeroed after its header": rewrite((data) => data.fill(0, 2 * pageBytes(data))),
    "overwritten in the middle": rewrite((data) => data.fill("junk", data.length / 4, data.length / 2)),
    async "another program's"(file) {
      rmSync(file);
      const other = openLmdb({ path: join(file, ".."), noSubdir: false });
      await other.put("key", "value");
      await other.close();
    },
  };

  test.each(Object.keys(DAMAGE))("whose data file is %s is refused and left untouched", async (kind) => {
    const directory = await filledDirectory();
    const file = dataFile(directory);
    await DAMAGE[kind](file);
    const contents = () => existsSync(file) && readFileSync(file, "latin1");
    const before = contents();
    const { remote } = await openInChild(directory);
    await expect(own(remote, "a")).rejects.toMatchObject({
      code: "STORE_FORMAT",
      message: expect.stringContaining(file),
    });
    expect(contents() === before).toBe(true);
  });

  test("is never taken for damaged while another process writes", async () => {
    const directory = await filledDirectory();
    const { child } = await openInChild(directory);
    child.send({ method: "commitForever", args: ["a"] });
    await child.next("committed");
    for (let round = 0; round < 100; round++) {
      const store = new FileStore(directory);
      const value = new Uint8Array(round * 1000);
      await store.writeRows("big", [{ key: "k", value }]);
      expect(await store.countRows("t")).toBe(2000);
      await store.close();
    }
  });
});

test("a missing optional package gives an error that says what to install", () => {
  const load = () => loadOptional("not-installed", "SomeStore");
  expect(load).toThrow(expect.objectContaining({ code: "MISSING_DEPENDENCY" }));
  expect(load).toThrow(/SomeStore needs .* npm install not-installed/);
});

test.skipIf(onWindows)(
  "a directory that is deleted while it is open is reported, and its owner writes back",
  async () => {
    const directory = tempDir("file");
    const gd = new SocketGD(null, { store: open(directory) });
    onTestFinished(() => gd.close());
    const errors = [];
    gd.events.on("error", ({ message }) => errors.push(message)).on("reset", () => {});
    await gd.enqueue("before");
    rmSync(directory, { recursive: true });
    await gd.enqueue("after");
    await until(() => errors.some((text) => text.includes("deleted or replaced")));
    await gd.close();
    expect((await open(directory).describe("default")).outbox.messages).toBe(2);
  },
);
