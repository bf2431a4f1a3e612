import type { Connection, Route } from "./connection.js";
import { unavailable } from "./failures.js";
import { mastersOf } from "./topology.js";

const INTERRUPTED = "the connection changed before replicas confirmed the write";

/** Waits until replicas have what a script wrote. WAIT speaks only for the socket it is sent on. */
export class ReplicaWait {
  private readonly latest = new WeakMap<object, { route: Route; confirmed: Promise<void> }>();

  constructor(
    private readonly replicas: number,
    private readonly timeoutMs: number,
  ) {}

  after(connection: Connection, { socket, order }: Route): Promise<void> {
    const node = mastersOf(connection.client).find((master) => master.stream === socket);
    if (!socket || !node || node.status !== "ready") return Promise.reject(unavailable(INTERRUPTED));
    // One WAIT covers every script that was written before it.
    const latest = this.latest.get(socket);
    if (latest && latest.route.order > order) return latest.confirmed;

    const route: Route = { order: 0 };
    // It holds up the commands behind it, so it must give up well within their time limit.
    const waitMs = Math.ceil(this.timeoutMs / 3);
    const confirmed = connection.send("wait", [this.replicas, waitMs], { node, route }).then((reply) => {
      if (route.socket !== socket) throw unavailable(INTERRUPTED);
      const count = Number(reply);
      if (count >= this.replicas) return;
      throw unavailable(
        `${count} of ${this.replicas} replicas confirmed the write in ${waitMs} ms`,
        "Check the replicas, or lower waitForReplicas.",
      );
    });
    this.latest.set(socket, { route, confirmed });
    return confirmed;
  }
}
