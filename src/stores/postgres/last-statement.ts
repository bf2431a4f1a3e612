import type { Connection, PoolClient, Submittable } from "pg";

/** The transaction's last statement, and whether it has run: an error after that is the COMMIT's. */
export interface LastStatement {
  readonly text: string;
  readonly values: (string | Buffer)[];
  hasRun: boolean;
}

/** Sends the statement and COMMIT in one round trip. If the statement fails, PostgreSQL skips the COMMIT. */
export async function commitAfter(client: PoolClient, last: LastStatement): Promise<void> {
  const { connection, pipeline } = client as { connection?: Connection; pipeline?: boolean };
  // pg takes no query of another class in pipeline mode, or on its native driver.
  if (connection && !pipeline) {
    return new Promise((resolve, reject) => {
      client.query(new WithCommit(last, (error) => (error ? reject(error) : resolve())));
    });
  }
  await client.query(last.text, last.values);
  last.hasRun = true;
  await client.query("commit");
}

class WithCommit implements Submittable {
  /** pg wraps `callback` to apply its `query_timeout`. */
  constructor(
    private readonly last: LastStatement,
    public callback: (error?: Error) => void,
  ) {}

  submit(connection: Connection): void {
    connection.stream.cork?.();
    for (const { text, values } of [this.last, { text: "commit", values: [] }]) {
      connection.parse({ name: "", text, types: [] }, true);
      connection.bind({ values }, true);
      connection.execute({}, true);
    }
    connection.sync();
    connection.stream.uncork?.();
  }

  handleDataRow(): void {}

  handleCommandComplete(): void {
    this.last.hasRun = true;
  }

  handleError(error: Error): void {
    this.callback(error);
  }

  handleReadyForQuery(): void {
    this.callback();
  }
}
