// Holds the connection on which NOTIFY says that there are hints to fetch.
import type { Pools } from "./pools.js";
import type { Session } from "./session.js";

const CHANNEL = "socketgd";
const CHECK_INTERVAL_MS = 5000;

export class Listener {
  isListening = false;
  private session: Session | undefined;
  private checkedAt = -Infinity;
  private isChecking = false;
  private isStopped = false;
  private isBehindPooler = false;

  constructor(
    private readonly pools: Pick<Pools, "ownSession">,
    private readonly notified: (sender: string) => void,
  ) {}

  /** Connects, or checks the connection, unless that was done a moment ago. */
  async keepUp(): Promise<void> {
    if (this.isChecking || this.isBehindPooler || performance.now() - this.checkedAt < CHECK_INTERVAL_MS) return;
    this.isChecking = true;
    try {
      await (this.session ? this.session.query("select") : this.connect());
    } catch (error) {
      this.drop();
      if (!this.isStopped) throw error;
    } finally {
      this.isChecking = false;
      this.checkedAt = performance.now();
    }
  }

  stop(): void {
    this.isStopped = true;
    this.drop();
  }

  private async connect(): Promise<void> {
    const session = (this.session = await this.pools.ownSession());
    if (this.isStopped) return this.drop();
    const { client } = session;
    const [[backend]] = await session.query("select pg_backend_pid()");
    // A pooler makes up the id that it gives its client. LISTEN would stay on a connection that it lends to others.
    this.isBehindPooler = Number(backend) !== (client as { processID?: number }).processID;
    if (this.isBehindPooler) return this.drop();
    client.on("notification", ({ channel, payload = "" }) => channel === CHANNEL && this.notified(payload));
    client.once("end", () => this.session === session && this.drop());
    await session.query(`listen ${CHANNEL}`);
    this.isListening = this.session === session;
  }

  private drop(): void {
    this.session?.release(true);
    this.session = undefined;
    this.isListening = false;
  }
}
