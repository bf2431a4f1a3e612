import { ArgumentWriter, type Argument } from "./arguments.js";
import type { Connection, Route } from "./connection.js";
import { operationFailure } from "./failures.js";
import type { ReplicaWait } from "./replicas.js";

/** A full batch leaves at once, so Redis works on it while Node fills the next, and no script runs for long. */
const MAX_BATCH_CALLS = 128;
const MAX_BATCH_BYTES = 1024 * 1024;

export interface Operation<T> {
  /** A function of `operations` in the Lua files. */
  readonly name: string;
  readonly writes: boolean;
  /** Depending on the client's options, an integer in a reply may be a number or its digits. */
  readonly parse: (reply: never) => T;
}

interface Call {
  readonly operation: Operation<unknown>;
  readonly resolve: (result: never) => void;
  readonly reject: (error: unknown) => void;
}

interface Batch {
  readonly keys: string[];
  readonly calls: Call[];
  readonly writer: ArgumentWriter;
}

/** Gathers the calls of one event-loop turn into as few script calls as the topology allows. */
export class Batcher {
  private batches: Batch[] = [];
  private gathered = 0;
  private scheduled = false;

  constructor(
    private readonly connect: () => Connection,
    private readonly onCluster: boolean,
    private readonly replicaWait?: ReplicaWait,
  ) {}

  run<T>(operation: Operation<T>, key: string, values: readonly Argument[]): Promise<T> {
    return new Promise((resolve, reject) => {
      const last = this.batches.at(-1);
      // On Cluster, the keys of one script must share a slot.
      const joins = last && (!this.onCluster || last.keys[0] === key);
      const batch = joins ? last : { keys: [], calls: [], writer: new ArgumentWriter() };
      batch.writer.add(operation.name, operation.writes && this.replicaWait !== undefined, values);
      batch.keys.push(key);
      batch.calls.push({ operation, resolve, reject });
      if (!joins) this.batches.push(batch);

      if (++this.gathered >= MAX_BATCH_CALLS || batch.writer.bytes >= MAX_BATCH_BYTES) {
        this.flush();
      } else if (!this.scheduled) {
        this.scheduled = true;
        setImmediate(this.endTurn);
      }
    });
  }

  private readonly endTurn = (): void => {
    this.scheduled = false;
    this.flush();
  };

  private flush(): void {
    const { batches } = this;
    if (batches.length === 0) return;
    this.batches = [];
    this.gathered = 0;
    const connection = this.connect();
    if (batches.length === 1) this.send(connection, batches[0]);
    else connection.together(() => batches.forEach((batch) => this.send(connection, batch)));
  }

  private send(connection: Connection, { keys, calls, writer }: Batch): void {
    const route: Route = { order: 0 };
    const publish = this.onCluster ? "SPUBLISH" : "PUBLISH";
    connection
      .runScript(keys, [publish, ...writer.finish()], route)
      .then((replies) => {
        let replicated: Promise<void> | undefined;
        (replies as never[]).forEach((reply, index) => {
          const { operation, resolve, reject } = calls[index];
          if (isErrorReply(reply)) {
            connection.leaveIfDemoted(String(reply), route);
            return reject(operationFailure(keys[index], String(reply)));
          }
          const result = operation.parse(reply) as never;
          if (!this.replicaWait || !operation.writes) return resolve(result);
          replicated ??= this.replicaWait.after(connection, route);
          replicated.then(() => resolve(result), reject);
        });
      })
      .catch((error: unknown) => calls.forEach((call) => call.reject(error)));
  }
}

function isErrorReply(reply: unknown): boolean {
  return Buffer.isBuffer(reply) && Number.isNaN(Number(reply));
}
