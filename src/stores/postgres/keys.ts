// The table that says how each message of a transactional handler ended. sql/keys.sql has its rules.
import { createHash } from "node:crypto";
import { asBuffer } from "../../protocol/bytes.js";
import { decodeBody, type Outcome } from "../../protocol/codec.js";
import type { LastStatement } from "./last-statement.js";
import type { Settings } from "./options.js";
import { quoted } from "./schema.js";
import type { Session } from "./session.js";

const LONG_AGO_MS = -1e13;

/** One delivery of a message to a handler. */
export interface Run {
  readonly id: Buffer;
  /** By `performance.now()`. */
  readonly beganAt: number;
}

/** A client chooses its keys, so they are digested with their scope: no length or content can reach another's row. */
export function runOf(scope: string, key: string, beganAt: number): Run {
  return {
    id: createHash("sha256")
      .update(JSON.stringify([scope, key]))
      .digest(),
    beganAt,
  };
}

export class Keys {
  private readonly lookUp: string;
  private readonly store: string;
  private readonly storeReply: string;

  constructor(private readonly settings: Settings) {
    this.lookUp = `select ${quoted(settings.schema)}.gd_first_outcome($1, $2)`;
    this.store = `select ${quoted(settings.schema)}.gd_settle($1, $2, $3, $4, $5)`;
    this.storeReply = `select ${quoted(settings.schema)}.gd_store_reply($1, $2, $3, $4)`;
  }

  firstOutcome(session: Session, run: Run): Promise<Outcome | undefined> {
    return this.ask(session, this.lookUp, run, []);
  }

  /** The stored outcome, even if it is a rejection from before this run. */
  anyOutcome(session: Session, { id }: Run): Promise<Outcome | undefined> {
    return this.firstOutcome(session, { id, beganAt: LONG_AGO_MS });
  }

  /** The statement fails with NOT_FIRST if the message has an outcome already. */
  storing(run: Run, reply: Uint8Array): LastStatement {
    const values = [run.id, String(performance.now() - run.beganAt), asBuffer(reply), String(this.settings.keepKeysMs)];
    return { text: this.storeReply, values, hasRun: false };
  }

  /** Undefined if this rejection is the first outcome. */
  reject(session: Session, run: Run, outcome: Uint8Array): Promise<Outcome | undefined> {
    return this.ask(session, this.store, run, [outcome, true, this.settings.keepKeysMs]);
  }

  private async ask(session: Session, text: string, run: Run, more: unknown[]): Promise<Outcome | undefined> {
    const [[first]] = await session.query(text, [run.id, performance.now() - run.beganAt, ...more]);
    return first ? decodeBody<Outcome>(first as Buffer) : undefined;
  }
}
