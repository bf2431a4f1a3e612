// The source system: a small HTTP API of expense reports.
import { once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";

export const PASSWORD = "correct-horse-battery";
const PAGE_SIZE = 50;

/** `beforeAction` and `afterAction` may hold a request up, before and after it takes effect. */
export async function startExpenseSystem({ count, receipt, beforeAction, afterAction }) {
  const expenses = new Map();
  for (let n = 1; n <= count; n++) {
    const number = `E-${n}`;
    expenses.set(number, {
      number,
      manager: "manager@example.com",
      purpose: `Trip ${n}`,
      amount: n * 10,
      status: "pending",
    });
  }
  /** Every action that arrived. Like many real systems, this one does not refuse a repeat. */
  const actions = [];

  async function answer(request) {
    const url = new URL(request.url, "http://localhost");
    const [, , number, verb] = url.pathname.split("/");
    if (!number) {
      const start = Number(url.searchParams.get("page")) * PAGE_SIZE;
      return [200, [...expenses.values()].slice(start, start + PAGE_SIZE)];
    }
    const expense = expenses.get(decodeURIComponent(number));
    if (!expense) return [404, {}];
    if (!verb) return [200, expense];
    if (verb === "receipt") return [200, receipt];
    const { password, reason } = await json(request);
    if (password !== PASSWORD) return [403, {}];
    await beforeAction?.(expense);
    actions.push({ number: expense.number, verb, reason });
    expense.status = verb === "approve" ? "approved" : "rejected";
    await afterAction?.(expense);
    return [200, expense];
  }

  const server = createServer(async (request, response) => {
    const [status, body] = await answer(request).catch(() => [400, {}]);
    response.writeHead(status).end(body instanceof Uint8Array ? body : JSON.stringify(body));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const close = () => void server.close().closeAllConnections();
  return { url: `http://127.0.0.1:${server.address().port}`, expenses, actions, close };
}
