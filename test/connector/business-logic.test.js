import { describe, expect, test } from "vitest";
import { validateConfig } from "../../src/adapters/connector/config.js";
import { HELD_MS, holdTimers } from "../adapters/held-timers.js";
import { failureOf, gate, ID, makeBl, record, startPair, stored } from "./rig.js";

/** Starts a connector whose backend knows E-0, E-1 and E-2. */
async function afterFirstSync(options, overrides) {
  const bl = makeBl(3, overrides);
  const pair = await startPair(bl, options);
  const known = stored((await pair.sync()).approvals);
  const syncWith = (fetch, more) => ((bl.fetch = fetch), pair.sync(known, more));
  return { ...pair, bl, known, syncWith };
}

const changesIn = ({ approvals }) => approvals.map((each) => `${each.deleted ? "-" : "+"}${each.private.id}`);

describe("fetch", () => {
  const rows = () => [record("E-0"), record("E-9")];
  const flagged = (list) => Object.assign(list, { partialSync: true });

  test.each([
    ["an object", () => ({ approvals: rows(), partialSync: true })],
    ["an array", async () => flagged(rows())],
    ["an array in an object", () => ({ approvals: flagged(rows()) })],
    ["a later page", () => [[record("E-9")], flagged([])].values()],
    ["a page that is an object", () => [{ approvals: rows(), partialSync: true }].values()],
    ["a callback", (_, give) => void (give(null, flagged(rows()), true), give(null, [], false))],
  ])("a partial sync in %s deletes nothing", async (_, fetch) => {
    const result = await (await afterFirstSync()).syncWith(fetch);
    expect([changesIn(result), result.partialSync]).toEqual([["+E-9"], true]);
  });

  test.each([
    ["an object", () => ({ approvals: rows(), partialSync: false })],
    ["a callback", (_, give) => setImmediate(give, null, rows())],
    ["a callback of an async function", async (_, give) => void setImmediate(give, null, { approvals: rows() })],
    ["the result of a function with a parameter to spare", async (_, _unused) => rows()],
    ["the result of a function with a default", (_, list = rows()) => list],
  ])("a whole list in %s deletes the rest", async (_, fetch) => {
    const result = await (await afterFirstSync()).syncWith(fetch);
    expect([changesIn(result), result.partialSync]).toEqual([["+E-9", "-E-1", "-E-2"], undefined]);
  });

  test("a record with a field named approvals is still a record", async () => {
    const { syncWith } = await afterFirstSync();
    const result = await syncWith(() => [{ ...record("E-0"), approvals: ["lead", "director"] }].values());
    expect(result).toMatchObject({ fetched: 1, unchanged: 1 });
  });

  test("a callback's pages go out as they come, also from one array that is used again", async () => {
    const { syncWith } = await afterFirstSync({ settings: { bulkSize: 1 } });
    const firstBulk = gate();
    const ids = [];
    const fetch = async (_, give) => {
      const page = [];
      for (const id of ["E-0", "E-7", "E-8"]) {
        page[0] = record(id);
        give(null, page, true);
      }
      await firstBulk;
      give(null, [record("E-1"), record("E-2")], false);
    };
    const result = await syncWith(fetch, { onBulk: ([one]) => firstBulk.open(ids.push(one.private.id)) });
    expect([ids, result.unchanged, result.deleted]).toEqual([["E-7", "E-8"], 3, 0]);
  });

  const down = Object.assign(new Error("Down."), { error: "SYSTEM_UNAVAILABLE" });
  test.each([
    ["calls back an error", "SYSTEM_UNAVAILABLE", (_, give) => void (give(null, [], true), setImmediate(give, down))],
    ["rejects after a page", "SYSTEM_UNAVAILABLE", (_, give) => (give(null, [], true), Promise.reject(down))],
    ["leaves out hasMore", "TASK_FAILED", (_, give) => void (give(null, []), give(null, []))],
    ["calls back no list", "TASK_FAILED", (_, give) => void setImmediate(give)],
    ["never calls back the last page", "TASK_TIMEOUT", (_, give) => (give(null, [], true), [])],
    ["gives an object with no list", "TASK_FAILED", () => ({ approvals: null, partialSync: false })],
    [
      "calls back without end",
      "TASK_FAILED",
      (_, give) => {
        for (let page = 0; page <= 100_001; page++) give(null, [], true);
      },
    ],
  ])("one that %s fails, and deletes nothing", async (_, code, fetch) => {
    const timeOut = holdTimers();
    const { syncWith } = await afterFirstSync({ settings: { taskTimeout: HELD_MS } });
    const bulks = [];
    const ending = failureOf(syncWith(fetch, { onBulk: (bulk) => bulks.push(bulk) }));
    if (code === "TASK_TIMEOUT") await timeOut();
    expect((await ending).code).toBe(code);
    expect(bulks).toEqual([]);
  });

  test("a call after the last page is logged", async () => {
    const { syncWith, logs } = await afterFirstSync();
    let callBack;
    await syncWith((_, give) => void (callBack = give)(null, rows()));
    callBack(null, rows());
    expect(logs.find(([fields]) => fields?.err)[0].err.message).toContain("hasMore");
  });
});

describe("a marked record", () => {
  const schemaTransformer = { schemaId: "{{schemaId}}", public: "{{public}}", private: "{{private}}" };
  const marked = (id, mark) => ({ private: { id }, ...mark });

  test.each([{}, { schemaTransformer }])("leaves the backend's copy alone, with the settings %j", async (settings) => {
    const { syncWith } = await afterFirstSync({ settings });
    const result = await syncWith(() => [
      marked("E-0", { exists: true }),
      marked("E-1", { error: new Error("Row locked.") }),
      marked("E-8", { exists: true }),
      { ...record("E-9"), error: null, exists: false },
    ]);
    expect(changesIn(result)).toEqual(["+E-9", "-E-2"]);
    expect(result).toMatchObject({ fetched: 4, unchanged: 1, skipped: 2 });
    expect(result.skippedRecords).toMatchObject([
      { sourceId: "E-1", message: expect.stringContaining("Row locked.") },
      { sourceId: "E-8", message: expect.stringContaining("exists") },
    ]);
  });

  test("may get its mark from the transformer", async () => {
    const settings = { schemaTransformer: { ...schemaTransformer, exists: "{{same}}" } };
    const { syncWith, known } = await afterFirstSync({ settings });
    const result = await syncWith(() => known.map((each) => marked(each.private.id, { same: true })));
    expect([changesIn(result), result.unchanged]).toEqual([[], 3]);
  });

  test.each(["error", "exists"])("with %s and no id causes no deletion", async (mark) => {
    const { syncWith } = await afterFirstSync();
    expect(changesIn(await syncWith(() => [{ [mark]: true }]))).toEqual([]);
  });

  test.each(["error", "exists"])("with %s from getApproval is not passed off as the approval", async (mark) => {
    const getApproval = () => marked("E-0", { [mark]: true });
    const { backend, known } = await afterFirstSync({}, { getApproval, settings: { selfValidation: true } });
    const result = await backend.approve(ID, { approval: known[0] });
    expect([result.approval, result.miniSyncError?.error]).toEqual([undefined, "BAD_RECORD"]);
  });
});

test("an attachment keeps its media type, also when it is collected later", async () => {
  const { backend } = await startPair(makeBl(0, { downloadAttachment: (given) => given }));
  const data = Uint8Array.of(37, 80, 68, 70);
  const file = await backend.downloadAttachment(ID, { data, mediaType: "application/pdf" }, { taskId: "scan" });
  expect(file).toEqual(data);
  expect([file.mediaType, (await backend.result("scan")).mediaType]).toEqual(["application/pdf", "application/pdf"]);
  const codeFor = async (given) => (await failureOf(backend.downloadAttachment(ID, given))).code;
  expect(await codeFor({ data: null, mediaType: "image/png" })).toBe("ATTACHMENT_NOT_FOUND");
  expect(await codeFor({ data: "JVBERg==" })).toBe("TASK_FAILED");
  expect(await codeFor({ data, mediaType: "x".repeat(256) })).toBe("TASK_FAILED");
});

test("actionFingerprint is actionTemplate, and the two are not given together", async () => {
  const template = { amount: "{{public.amount}}" };
  const { backend, bl, known } = await afterFirstSync({ settings: { actionFingerprint: template } });
  bl.source.get("E-0").public.title = "Renamed";
  expect((await backend.approve(ID, { approval: known[0] })).approval.deleted).toBe(true);
  const controllerConfig = { actionFingerprint: template, actionTemplate: template };
  expect(() => validateConfig({ controllerConfig })).toThrow(/actionFingerprint: .*actionTemplate/);
});

test("a class may have init, stop and settings as static members", async () => {
  class Purchases {
    static settings = { selfValidation: true, disableMiniSync: true };
    static init() {
      this.rows = [record("P-1")];
    }
    static stop() {
      this.rows = [];
    }
    fetch = () => Purchases.rows;
    approve() {}
    reject() {}
    downloadAttachment() {}
  }
  const { sync, controller } = await startPair({ default: Purchases });
  expect(changesIn(await sync())).toEqual(["+P-1"]);
  await controller.stop();
  expect(Purchases.rows).toEqual([]);
});

test("a copy of config has the keys of both sections, and no backend credentials", async () => {
  let copy;
  const caprizaConfig = { connectorId: ID, apiUrl: "http://127.0.0.1", creds: { apiKey: "k-1", apiSecret: "s-1" } };
  const config = { blConfig: { plant: 4 }, systemConfig: { client: "100" }, caprizaConfig };
  await startPair(makeBl(0, { init: (options) => void (copy = Object.assign({}, options.config)) }), { config });
  expect(copy).toMatchObject({ plant: 4, client: "100", blConfig: { plant: 4 }, systemConfig: { client: "100" } });
  expect(JSON.stringify(copy)).not.toContain("s-1");
});
