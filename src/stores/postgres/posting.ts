// Writes mail through an application's open transaction, and has it moved to its mailboxes once that has committed.
import type { EventEmitter } from "node:events";
import type { ClientBase } from "pg";
import { invalidArgument, SocketGDError } from "../../protocol/errors.js";
import type { MailForMany } from "../../transport/persistence/store.js";
import { Blob } from "./blob.js";
import { StarvedError } from "./failures.js";
import type { Settings } from "./options.js";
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
  /** By name. No mailbox counts these until the transaction has committed. */
  readonly posted = new Map<string, [messages: number, bytes: number]>();
  readonly onRollback: (() => void)[] = [];
  /** Posts take turns: they keep the order of the calls, and pg wants one query at a time. */
  last: Promise<unknown> = Promise.resolve();
  hasEnded = false;

  constructor(
    readonly xid: Promise<string>,
    readonly end: () => void,
  ) {}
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
    private readonly settings: Settings,
    private readonly host: PostingHost,
  ) {
    this.statement = `select ${quoted(settings.schema)}.gd_post($1, $2, $3, $4, $5, $6)`;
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
    const { connection } = client as { connection?: EventEmitter };
    const end = (): void => {
      if (posts.hasEnded) return;
      connection?.off("readyForQuery", onReady).off("end", end);
      posts.hasEnded = true;
      this.byClient.delete(client);
      void this.ended(posts);
    };
    const posts = new Posts(
      rowsOf(client, "select pg_current_xact_id()").then(([[xid]]) => xid as string),
      end,
    );
    this.byClient.set(client, posts);
    const onReady = ({ status }: { status: string }): void => void (status === "I" && end());
    connection?.prependListener("readyForQuery", onReady).on("end", end);
    // `write` reports the failure. A client that is already closed has no end to wait for.
    posts.xid.catch(end);
    return posts;
  }

  private async write(client: ClientBase, posts: Posts, promised: Promise<MailForMany>): Promise<string[]> {
    const [xid, mail] = await Promise.all([posts.xid, this.inTime(promised)]);
    if (posts.hasEnded) throw notInTransaction();
    const { pieces, body, maxMessages, maxBytes, onRollback } = mail;
    const postedFor = (name: string): number[] => posts.posted.get(name) ?? [0, 0];
    const blob = new Blob();
    const parts = pieces.map(({ name, id, head }) => [
      blob.add(name),
      blob.add(id),
      blob.add(head),
      ...postedFor(name),
    ]);
    const values = [xid, JSON.stringify(parts), blob.join(), body, maxMessages, maxBytes];
    const [[answer]] = await rowsOf(client, this.statement, values);
    if (answer === null) {
      posts.end();
      throw notInTransaction();
    }
    for (const { name, head } of pieces) {
      const [messages, bytes] = postedFor(name);
      posts.posted.set(name, [messages + 1, bytes + head.length + body.length]);
    }
    if (onRollback) posts.onRollback.push(onRollback);
    return (JSON.parse(answer as string) as number[]).map((nth) => pieces[nth - 1].name);
  }

  /** A room's members are read on the store's own connection, and an open transaction must not wait for ever. */
  private inTime(promised: Promise<MailForMany>): Promise<MailForMany> {
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => reject(new StarvedError()), this.settings.timeoutMs);
      Promise.all([promised, this.host.ready()])
        .then(([mail]) => resolve(mail), reject)
        .finally(() => clearTimeout(timer));
    });
  }

  private async ended(posts: Posts): Promise<void> {
    await posts.last;
    if (posts.posted.size === 0) return;
    this.host.collect([...posts.posted.keys()]);
    if (posts.onRollback.length === 0 || !(await this.host.wasRolledBack(await posts.xid))) return;
    for (const tell of posts.onRollback) tell();
  }
}
