// Writes mail through an application's open transaction, and has it moved to its mailboxes once that has committed.
import type { EventEmitter } from "node:events";
import type { ClientBase } from "pg";
import { invalidArgument, SocketGDError } from "../../protocol/errors.js";
import type { MailForMany } from "../../transport/persistence/store.js";
import { Blob } from "./blob.js";
import { quoted } from "./schema.js";
import { rowsOf } from "./session.js";

export interface PostingHost {
  /** Resolves once the schema is there. */
  ready(): Promise<unknown> | undefined;
  /** The poll finds what this misses. */
  collect(names: readonly string[]): void;
  wasRolledBack(xid: string): Promise<boolean>;
}

/** The mail of one transaction. */
class Posts {
  readonly names = new Set<string>();
  readonly onRollback: (() => void)[] = [];
  /** Posts take turns: they keep the order of the calls, and pg wants one query at a time. */
  last: Promise<unknown> = Promise.resolve();
  hasEnded = false;

  constructor(readonly xid: Promise<string>) {}
}

function notInTransaction(): SocketGDError {
  const text = "The client is in no transaction, or it ended first. Run BEGIN, and await enqueue() before COMMIT.";
  return new SocketGDError("INVALID_ARGUMENT", text, { delivered: "no" });
}

function requireClient(given: unknown): ClientBase {
  const client = given as Partial<ClientBase> | null;
  if (typeof client?.query === "function" && typeof client.getTransactionStatus === "function")
    return given as ClientBase;
  throw invalidArgument("Set transaction to a pg client on which BEGIN has run. A pool will not do.");
}

export class Posting {
  private readonly byClient = new WeakMap<object, Posts>();
  private readonly statement: string;

  constructor(
    schema: string,
    private readonly host: PostingHost,
  ) {
    this.statement = `select ${quoted(schema)}.gd_post($1, $2, $3, $4, $5, $6)`;
  }

  async post(transaction: unknown, mail: Promise<MailForMany>): Promise<string[]> {
    const client = requireClient(transaction);
    const posts = this.byClient.get(client) ?? this.begin(client);
    const posted = posts.last.then(() => this.write(client, posts, mail));
    posts.last = posted.catch(() => undefined);
    return posted;
  }

  /** Waits for the posts that a handler did not await. Their failures went to whoever made them. */
  settled(client: object): Promise<unknown> | undefined {
    return this.byClient.get(client)?.last;
  }

  /**
   * The transaction's id is asked for at once. The mail is written later, and without that id could land after the
   * COMMIT, or in the next transaction of the same client.
   */
  private begin(client: ClientBase): Posts {
    const posts = new Posts(rowsOf(client, "select pg_current_xact_id()").then(([[xid]]) => xid as string));
    this.byClient.set(client, posts);
    const { connection } = client as { connection?: EventEmitter };
    const end = (): void => {
      if (posts.hasEnded) return;
      connection?.off("readyForQuery", onReady).off("end", end);
      posts.hasEnded = true;
      this.byClient.delete(client);
      void this.ended(posts);
    };
    const onReady = ({ status }: { status: string }): void => void (status === "I" && end());
    connection?.prependListener("readyForQuery", onReady).on("end", end);
    // `write` reports the failure. A client that is already closed has no end to wait for.
    posts.xid.catch(end);
    return posts;
  }

  private async write(client: ClientBase, posts: Posts, promised: Promise<MailForMany>): Promise<string[]> {
    const [xid, mail] = await Promise.all([posts.xid, promised, this.host.ready()]);
    if (posts.hasEnded) throw notInTransaction();
    const { pieces, body, maxMessages, maxBytes, onRollback } = mail;
    const blob = new Blob();
    const parts = pieces.map(({ name, id, head }) => [blob.add(name), blob.add(id), blob.add(head)]);
    const values = [xid, JSON.stringify(parts), blob.join(), body, maxMessages, maxBytes];
    const [[answer]] = await rowsOf(client, this.statement, values);
    if (answer === null) throw notInTransaction();
    for (const { name } of pieces) posts.names.add(name);
    if (onRollback) posts.onRollback.push(onRollback);
    return (JSON.parse(answer as string) as number[]).map((nth) => pieces[nth - 1].name);
  }

  private async ended(posts: Posts): Promise<void> {
    await posts.last;
    if (posts.names.size === 0) return;
    this.host.collect([...posts.names]);
    if (posts.onRollback.length === 0 || !(await this.host.wasRolledBack(await posts.xid))) return;
    for (const tell of posts.onRollback) tell();
  }
}
