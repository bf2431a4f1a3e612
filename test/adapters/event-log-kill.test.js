import { afterEach, expect, test } from "vitest";
import { killChildren, startChild } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { freePort } from "../support/ports.js";
import { until } from "../support/wait.js";
import { endpoint, startHub } from "./delivery-helpers.js";

afterEach(killChildren);

const MESSAGES = 10_000;
const FLOWS = 250;
const PATIENCE = { timeoutMs: 240_000 };

function ask(worker, command) {
  worker.send(command);
  return worker.next(command, PATIENCE);
}

test(
  "10,000 messages flow past a dead log endpoint and a kill, and their records follow",
  { timeout: 600_000 },
  async () => {
    const { hub, url } = await startHub();
    const port = await freePort();
    const args = [url, tempDir(), `http://127.0.0.1:${port}`];
    const start = () => startChild(new URL("programs/logged-worker.js", import.meta.url), { args });
    let acked = 0;
    const send = (from, to) =>
      Promise.all(
        Array.from({ length: to - from }, async (_, index) => {
          const headers = { "interchange-id": `flow-${(from + index) % FLOWS}` };
          await hub.to("worker").emitWithAck("job", from + index, { headers });
          acked++;
        }),
      );

    const first = start();
    await send(0, 4000);
    const beforeKill = await ask(first, "flushed");
    expect(beforeKill).toMatchObject({ handled: 4000, stats: { unstored: 0, delivered: 0 } });
    expect(beforeKill.stats.queued).toBeGreaterThanOrEqual(8000);
    const middle = send(4000, 9000);
    await until(() => acked > 4500, PATIENCE);
    await first.kill();
    const second = start();
    await Promise.all([middle, send(9000, MESSAGES)]);

    // Every message is answered although no record has left, so none of them waited for the endpoint.
    const { handled, stats } = await ask(second, "flushed");
    expect(acked).toBe(MESSAGES);
    expect(stats).toMatchObject({ delivered: 0, deadLetters: 0, refused: 0, unstored: 0 });

    // The outage is reported after some rounds of tries, which a fast machine has not waited for yet.
    const errorsOf = (worker) => worker.messages.filter(({ type }) => type === "error");
    await until(() => errorsOf(second).length > 0, PATIENCE);

    const { requests } = await endpoint(undefined, port);
    expect((await ask(second, "drained")).stats).toMatchObject({ queued: 0, deadLetters: 0 });
    const records = [...new Map(requests.map(({ headers, json }) => [headers["idempotency-key"], json])).values()];
    expect(records).toHaveLength(stats.queued);

    const positionOf = ({ environment, order }) => (environment === String(first.pid) ? 0 : 1e9) + order;
    const last = new Map();
    for (const record of records) {
      expect(positionOf(record)).toBeGreaterThan(last.get(record.interchangeId) ?? -1);
      last.set(record.interchangeId, positionOf(record));
    }
    expect(last.size).toBe(FLOWS);

    // The kill may take only the end of the first life's log: what is left has no hole.
    const [early, late] = [first, second].map(({ pid }) =>
      records.filter(({ environment }) => environment === String(pid)),
    );
    expect(early.length).toBeGreaterThanOrEqual(8000);
    expect(Math.max(...early.map(({ order }) => order))).toBe(early.length - 1);
    expect(late.filter(({ message }) => message.endsWith("handled"))).toHaveLength(handled);
    const errors = [first, second].flatMap(errorsOf);
    expect(new Set(errors.map(({ code }) => code))).toEqual(new Set(["DESTINATION_FAILED"]));
  },
);
