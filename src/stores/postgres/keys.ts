// The table that says how each message of a transactional handler ended. sql/keys.sql has its rules.
import { createHash } from "node:crypto";
import { decodeBody, type Outcome } from "../../protocol/codec.js";
import type { Settings } from "./options.js";
import { quoted } from "./schema.js";
import type { Session } from "./session.js";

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

  constructor(private readonly settings: Settings) {
    this.lookUp = `select ${quoted(settings.schema)}.gd_first_outcome($1, $2)`;
    this.store = `select ${quoted(settings.schema)}.gd_settle($1, $2, $3, $4, $5)`;
  }

  firstOutcome(session: Session, run: Run): Promise<Outcome | undefined> {
    return this.ask(session, this.lookUp, run, []);
  }

  /** Undefined if this outcome is the first. */
  settle(session: Session, run: Run, outcome: Uint8Array, isRejection: boolean): Promise<Outcome | undefined> {
    return this.ask(session, this.store, run, [outcome, isRejection, this.settings.keepKeysMs]);
  }

  private async ask(session: Session, text: string, run: Run, more: unknown[]): Promise<Outcome | undefined> {
    const [[first]] = await session.query(text, [run.id, performance.now() - run.beganAt, ...more]);
    return first ? decodeBody<Outcome>(first as Buffer) : undefined;
  }
}
