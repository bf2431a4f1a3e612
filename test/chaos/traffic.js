// Keeps calls open on every flow, and spreads the faults over them by progress.
import { randomInt } from "node:crypto";
import { until } from "../support/wait.js";

const OPEN_CALLS_PER_FLOW = 20;
const STALL_MS = 60_000;

export class Traffic {
  /** How many calls were open at each kill. */
  openAtFaults = [];
  #flows;
  #perFlow;
  #allowed = 0;
  #settled = 0;

  /** A flow is `{ proxy, call }`. `call(n)` makes the nth of its `perFlow` calls, and records any failure itself. */
  constructor(flows, perFlow) {
    this.#flows = flows.map((flow) => ({ ...flow, sentAtCut: 0, sent: 0, open: 0 }));
    this.#perFlow = perFlow;
  }

  /** Resolves once every call has settled. Rejects if they stall. */
  async run({ nodeKills, killNode, storeFaults, harmStore }) {
    const proxies = [...new Set(this.#flows.map(({ proxy }) => proxy))];
    const cutter = setInterval(() => void this.#cutIfRecovered(proxies[randomInt(proxies.length)]), 100);
    const faults = nodeKills + storeFaults;
    const storeTurns = Array.from({ length: storeFaults }, (_, nth) =>
      Math.floor(((nth + 0.5) * faults) / storeFaults),
    );
    const share = (slices) => slices / (faults + 1);
    try {
      // Each fault has its own share of the traffic, and falls in the midst of it.
      for (let turn = 0; turn < faults; turn++) {
        await this.#advance(share(turn + 1), share(turn + 0.1 + Math.random() * 0.3));
        this.openAtFaults.push(this.#flows.reduce((sum, flow) => sum + flow.open, 0));
        await (storeTurns.includes(turn) ? harmStore(storeTurns.indexOf(turn)) : killNode());
      }
      await this.#advance(1, 1);
    } finally {
      clearInterval(cutter);
    }
  }

  /** Lets each flow run to `allowedShare` of its calls, and waits until `settledShare` of all have settled. */
  async #advance(allowedShare, settledShare) {
    this.#allowed = Math.ceil(this.#perFlow * allowedShare);
    for (const flow of this.#flows) this.#pump(flow);
    while (this.#settled < this.#flows.length * this.#perFlow * settledShare) {
      const before = this.#settled;
      await until(() => this.#settled > before, { timeoutMs: STALL_MS, intervalMs: 1, what: "any call to settle" });
    }
  }

  #pump(flow) {
    while (flow.open < OPEN_CALLS_PER_FLOW && flow.sent < this.#allowed) void this.#call(flow, flow.sent++);
  }

  async #call(flow, n) {
    flow.open++;
    await flow.call(n);
    flow.open--;
    this.#settled++;
    this.#pump(flow);
  }

  /** On a slow machine, cuts by the clock alone end every connection before it works, which rightly raises a warning. */
  async #cutIfRecovered(proxy) {
    const carried = this.#flows.filter((flow) => flow.proxy === proxy);
    if (carried.some(({ sent, open, sentAtCut }) => open > 0 && sent - open <= sentAtCut)) return;
    await proxy.cutAfter(randomInt(1, 5000));
    for (const flow of carried) flow.sentAtCut = flow.sent;
  }
}
