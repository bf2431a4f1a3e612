import { SocketGD } from "socketgd";
import { FakeSocket, Link } from "../simulation/network.js";
import { Time } from "../simulation/time.js";

/** A client (0) and a server (1) on one simulated connection, whose packets move only when told to. */
export class Pair {
  time = new Time();
  errors = [];
  resets = [];
  /** Every frame that each side has sent. */
  frames = [[], []];

  constructor({ maxHttpBufferSize = 1_000_000, options = [] } = {}) {
    this.maxHttpBufferSize = maxHttpBufferSize;
    this.ends = [0, 1].map((index) => {
      const gd = new SocketGD(null, { ...options[index], clock: this.time.clockFor({}) });
      gd.events.on("error", (error) => this.errors.push(error));
      gd.events.on("reset", ({ reason }) => this.resets.push(reason));
      gd.events.on("undeliverable", () => {}).on("warning", () => {});
      return gd;
    });
    this.connect();
  }

  connect() {
    const sockets = [0, 1].map((index) => new FakeSocket({ side: { index } }, index === 1, this.maxHttpBufferSize));
    this.link = new Link(sockets, ({ index }, [, frame]) => this.frames[index].push(Buffer.from(frame, "base64")));
    this.ends.forEach((gd, index) => gd.setSocket(sockets[index]));
  }

  inject(to, bytes) {
    this.link.sockets[to].receive(["socketgd", bytes]);
  }

  /** Carries packets until there are none. `alter` may replace each one's bytes. */
  async flow(alter) {
    for (let rounds = 0; rounds < 1000; rounds++) {
      await this.time.endTick();
      const { queues } = this.link;
      if (queues.every((queue) => queue.length === 0)) return;
      queues.forEach((queue, from) => {
        if (alter && queue.length > 0) queue[0] = ["socketgd", alter(Buffer.from(queue[0][1], "base64"))];
        this.link.carry(from);
      });
    }
    throw new Error("The two sides never stop talking");
  }
}
