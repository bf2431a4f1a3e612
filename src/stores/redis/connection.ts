import type { Command, Redis } from "ioredis";
import { messageOf } from "../../protocol/errors.js";
import { asFailure, closed, reasonOf, showsDemotion, unavailable } from "./failures.js";
import { SCRIPT, SCRIPT_SHA } from "./script.js";
import { databaseOf, hangUp, isCluster, masterFor, mastersOf, refreshSlots, wake, type Client } from "./topology.js";

type Socket = Redis["stream"];
type CommandArguments = (string | number | Buffer)[];

/** Where and when a command was last written. ioredis may redirect it, or send it again after a reconnect. */
export interface Route {
  socket?: Socket;
  order: number;
}

interface SendOptions {
  /** For commands that have no key, or that belong to one connection. */
  node?: Redis;
  key?: string;
  route?: Route;
}

/** Sends commands through one ioredis client, each within a time limit. Replies are bytes. */
export class Connection {
  private readonly waitingForReady = new Set<() => void>();
  private readonly inFlight = new Set<(failure: Error) => void>();
  private readonly scriptLoadedAt = new WeakMap<Socket, number>();
  /** Sockets that owe an overdue reply. Nothing more is piled on them. */
  private readonly stalled = new Set<Socket>();
  private written = 0;
  private lastError?: string;
  private isClosed = false;

  constructor(
    readonly client: Client,
    private readonly owned: boolean,
    private readonly timeoutMs: number,
  ) {
    if (!owned) return;
    client.on("error", (error) => (this.lastError = reasonOf(error)));
    client.on("ready", () => (this.lastError = undefined));
  }

  get isReady(): boolean {
    return this.client.status === "ready";
  }

  runScript(keys: string[], values: CommandArguments, route: Route): Promise<unknown> {
    const options = { key: keys[0], route };
    return this.bounded(options, () => {
      const args = [SCRIPT_SHA, keys.length, ...keys, databaseOf(this.client), ...values];
      return this.write("evalsha", args, options).catch((error: unknown) => {
        if (!messageOf(error).startsWith("NOSCRIPT")) throw error;
        const { socket, order } = route;
        if (socket && (this.scriptLoadedAt.get(socket) ?? 0) < order) this.scriptLoadedAt.delete(socket);
        return this.write("evalsha", args, options);
      });
    });
  }

  send(name: string, args: CommandArguments, { route = { order: 0 }, ...target }: SendOptions): Promise<unknown> {
    const options = { ...target, route };
    return this.bounded(options, () => this.write(name, args, options));
  }

  /** Sends a command that reads keys outside the script, and so depends on the connection's own database. */
  read(name: string, args: CommandArguments, target: SendOptions): Promise<unknown> {
    const options = { ...target, route: { order: 0 } };
    return this.bounded(options, async () => {
      const database = databaseOf(this.client);
      const selected = database === 0 || this.write("select", [database], options);
      return (await Promise.all([selected, this.write(name, args, options)]))[1];
    });
  }

  /** The script gives an operation's error as a result, so ioredis never shows it to `reconnectOnError`. */
  leaveIfDemoted(reason: string, { socket }: Route): void {
    const { client } = this;
    if (!showsDemotion(reason)) return;
    if (isCluster(client)) return refreshSlots(client);
    if (socket !== client.stream || !socket.writable) return;
    if (client.options.reconnectOnError?.(new Error(reason))) client.disconnect(true);
  }

  masters(): Promise<Redis[]> {
    return this.bounded({}, () => Promise.resolve(mastersOf(this.client)));
  }

  /** Whatever `send` writes leaves in one packet per node. */
  together(send: () => void): void {
    const sockets = mastersOf(this.client).map((node): Socket | undefined => node.stream);
    for (const socket of sockets) socket?.cork();
    try {
      send();
    } finally {
      for (const socket of sockets) socket?.uncork();
    }
  }

  close(): void {
    this.isClosed = true;
    for (const fail of this.inFlight) fail(closed());
    if (this.owned) hangUp(this.client);
  }

  /** Holds `start` back until the client is ready, because ioredis would queue it without limit and run it late. */
  private bounded<T>({ node, key, route }: SendOptions, start: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.isClosed) throw closed();
      if (this.client.status === "end" && !this.owned) throw unavailable("the client is closed", "Connect it again.");
      if (this.isStalled(node, key)) throw unavailable("it has not answered an earlier call");

      let stalledSocket: Socket | undefined;
      const finish = (): void => {
        clearTimeout(timer);
        this.inFlight.delete(fail);
        if (this.waitingForReady.delete(begin) && this.waitingForReady.size === 0)
          this.client.off("ready", this.onReady);
      };
      const fail = (thrown: unknown): void => {
        finish();
        reject(asFailure(thrown));
      };
      const begin = (): void => {
        const answered = (): void => {
          if (stalledSocket) this.stalled.delete(stalledSocket);
          finish();
        };
        start().then(
          (reply) => (answered(), resolve(reply)),
          (error: unknown) => (answered(), fail(error)),
        );
      };
      const expire = (): void => {
        if (!this.inFlight.has(fail)) return;
        fail(unavailable(`no answer in ${this.timeoutMs} ms${this.lastError ? ` (${this.lastError})` : ""}`));
        if (this.owned) (route?.socket ?? this.socketInHandshake())?.destroy();
        else if ((stalledSocket = route?.socket)) this.stalled.add(stalledSocket);
        refreshSlots(this.client);
      };
      // After a blocked event loop, timers run before the reply that is already waiting has been read.
      const timer = setTimeout(() => setImmediate(expire), this.timeoutMs);
      this.inFlight.add(fail);

      if (this.isReady && this.waitingForReady.size === 0) return begin();
      if (this.waitingForReady.size === 0) this.client.on("ready", this.onReady);
      this.waitingForReady.add(begin);
      // A duplicate inherits retry options that may have let it give up, and nobody else can connect it again.
      if (this.client.status === "wait" || this.client.status === "end") wake(this.client);
    });
  }

  private readonly onReady = (): void => {
    if (!this.isReady) return;
    this.client.off("ready", this.onReady);
    const waiting = [...this.waitingForReady];
    this.waitingForReady.clear();
    this.together(() => waiting.forEach((begin) => begin()));
  };

  private socketInHandshake(): Socket | undefined {
    return !isCluster(this.client) && this.client.status === "connect" ? this.client.stream : undefined;
  }

  private isStalled(node?: Redis, key?: string): boolean {
    if (this.stalled.size === 0) return false;
    for (const socket of this.stalled) if (socket.destroyed) this.stalled.delete(socket);
    node ??= key === undefined ? undefined : masterFor(this.client, key);
    if (!node || !this.stalled.has(node.stream)) return false;
    // Only a new slot map can show that a replica has taken over from a master that hangs.
    refreshSlots(this.client);
    return true;
  }

  /**
   * Builds the command by hand. That shows which socket it took, and leaves out the client's `keyPrefix` (already in
   * our keys), its auto-pipelining (which misplaces scripts on Cluster) and its `scaleReads` (replicas lag).
   */
  private async write(name: string, args: CommandArguments, options: SendOptions & { route: Route }): Promise<unknown> {
    const { client } = this;
    const { node, route } = options;
    const command = buildCommand(client, name, args);
    const serialize = command.toWritable.bind(command);
    command.toWritable = (socket: Socket) => {
      route.socket = socket;
      route.order = ++this.written;
      if (name === "evalsha") {
        // The first call on a socket carries the script, so that calls behind it neither fail nor change order.
        const loaded = this.scriptLoadedAt.has(socket);
        if (!loaded) this.scriptLoadedAt.set(socket, route.order);
        command.name = loaded ? "evalsha" : "eval";
        command.args[0] = loaded ? SCRIPT_SHA : SCRIPT;
      }
      return serialize(socket);
    };
    return (node ?? client).sendCommand(command);
  }
}

/** The class must be that of the client's own copy of ioredis, and only its methods can reach it. */
function buildCommand(client: Client, name: string, args: CommandArguments): Command {
  const unsent = { options: {}, sendCommand: (command: Command) => command };
  return Reflect.apply(client.callBuffer, unsent, [name, args]) as Command;
}
