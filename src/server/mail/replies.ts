// Brings outcomes back from the node that owns a peer to the hub that waits for them. The owner writes a row before the
// message leaves the store, and hints. The waiting hub also polls, and checks now and then that no message is lost.
import type { Cancel } from "../../common/clock.js";
import {
  bundle,
  DEAD_LETTERS,
  deadLetterId,
  decodeBody,
  encodeBody,
  MAX_NESTING_LEVELS,
  REJECTED,
  unbundle,
  trimSparse,
} from "../../transport/hosting.js";
import type { FailureCode, Outcome, Pending, Row, RowWrite, Store, StoreTask } from "../../transport/hosting.js";
import { MAILED, type Letter } from "./letter.js";
import type { HubNode } from "../node.js";

/** A reply that nobody fetches, because its hub has died, is cleared after this. */
const REPLY_TTL_MS = 3_600_000;
const POLL_MS = 1000;
const POLLS_PER_AUDIT = 10;
const PAGE = { limit: 1000, maxBytes: 256 * 1024 };
const ITEMS_PER_REPLY = 1 / 8;
const REPLY_LIMITS = { maxMessageBytes: Infinity, maxNestingLevels: MAX_NESTING_LEVELS };

type ReplyHeader = [failure: FailureCode | null, deadLetterId: string];

/** Hubs share a few tables, so that writes by the living clear away what the dead have left. */
function tableOf(hubId: string): string {
  return `replies:${hubId[0]}`;
}

/** This runs inside a commit, so nothing that a peer sent may make it throw. */
function encodeReply({ failure, outcome }: Pending, letterId: string): Uint8Array {
  const header: ReplyHeader = [failure?.code ?? null, letterId];
  try {
    return bundle(header, outcome ? [encodeBody(outcome, REPLY_LIMITS)] : []);
  } catch {
    return bundle(["UNENCODABLE", letterId] satisfies ReplyHeader, []);
  }
}

/** The writes that send these messages' outcomes back to the hubs that wait for them. */
export function routeReplies(store: Store, name: string, closed: readonly Pending[]): StoreTask[] {
  const byHub = new Map<string, RowWrite[]>();
  for (const message of closed) {
    const value = encodeReply(message, deadLetterId(message, name));
    const rows = byHub.get(message.origin) ?? [];
    rows.push({ key: message.key, value, ttlMs: REPLY_TTL_MS });
    byHub.set(message.origin, rows);
  }
  return [...byHub].map(([hubId, rows]) => async () => {
    await store.writeRows(tableOf(hubId), rows);
    await store.notify(hubId);
  });
}

export interface ReplyHost {
  answered(letter: Letter, outcome: Outcome | undefined, failure: FailureCode | undefined): void;
}

/** The calls of this hub that wait for a reply, and the fetching of those that other nodes wrote. */
export class Replies {
  /** The calls are kept by their letters' serials. */
  readonly calls = new Map<number, Letter>();
  private stopWatching: Cancel | undefined;
  private polling = false;
  private fetching: Promise<void> | undefined;
  private fetchAgain = false;

  constructor(
    private readonly node: HubNode,
    private readonly host: ReplyHost,
  ) {}

  expect(letter: Letter): void {
    this.calls.set(letter.serial, letter);
    this.stopWatching ??= this.node.settings.store.watch(this.node.id, () => void this.fetch());
    if (!this.polling) void this.poll();
  }

  async stop(): Promise<void> {
    this.stopWatching?.();
    if (this.calls.size > 0) await this.fetch();
  }

  // The hint can be lost.
  private async poll(): Promise<void> {
    this.polling = true;
    for (let polls = 1; this.calls.size > 0 && !this.node.refusesSends; polls++) {
      await this.node.sleep(POLL_MS);
      if (this.calls.size === 0 || this.node.refusesSends) break;
      trimSparse([...this.calls.values()].filter(({ stage }) => stage === MAILED));
      await (polls % POLLS_PER_AUDIT === 0 ? this.audit() : this.fetch());
    }
    this.polling = false;
  }

  /** A reply is written before its message leaves the store. If neither is there, the store has lost one. */
  private async audit(): Promise<void> {
    const { store } = this.node.settings;
    const mailed = [...this.calls.values()].filter((letter) => letter.stage === MAILED);
    const emptied = new Set<string>();
    const look = async (name: string): Promise<void> => {
      const status = await store.describe(name);
      if (!status || status.mailbox.messages + status.outbox.messages === 0) emptied.add(name);
    };
    await this.node.forEach([...new Set(mailed.map((letter) => letter.name))], look);
    try {
      await this.fetchPages();
    } catch (cause) {
      return void this.node.storeFailed(cause);
    }
    for (const letter of mailed) {
      if (letter.stage === MAILED && emptied.has(letter.name)) this.host.answered(letter, undefined, "STATE_LOST");
    }
  }

  private fetch(): Promise<void> {
    this.fetchAgain = true;
    return (this.fetching ??= this.fetchUntilQuiet());
  }

  private async fetchUntilQuiet(): Promise<void> {
    while (this.fetchAgain) {
      this.fetchAgain = false;
      await this.fetchPages().catch((cause: unknown) => this.node.storeFailed(cause));
    }
    this.fetching = undefined;
  }

  private async fetchPages(): Promise<void> {
    const { id, settings, yielder } = this.node;
    for (let more = true; more;) {
      const rows = await settings.store.scanRows(tableOf(id), { prefix: `${id}:`, ...PAGE });
      if (rows.length === 0) return;
      await this.take(rows);
      const bytes = rows.reduce((sum, { value }) => sum + value.length, 0);
      more = rows.length === PAGE.limit || bytes >= PAGE.maxBytes;
      yielder.spend(rows.length * ITEMS_PER_REPLY, bytes);
      if (more && yielder.isSpent) await yielder.next();
    }
  }

  private async take(rows: readonly Row[]): Promise<void> {
    const { id, settings } = this.node;
    const replies = rows.map(({ key, value }) => {
      const { header, bodies } = unbundle<ReplyHeader>(value);
      const outcome = bodies.length > 0 ? decodeBody<Outcome>(bodies[0]) : undefined;
      return {
        serial: Number(key.slice(id.length + 1)),
        failure: header[0] ?? undefined,
        letterId: header[1],
        outcome,
      };
    });
    // The owner could not know that the caller is alive, so it kept a dead letter in case.
    const failed = replies.filter(({ failure, outcome }) => failure !== undefined || outcome?.[0] === REJECTED);
    if (failed.length > 0)
      await settings.store.writeRows(
        DEAD_LETTERS,
        failed.map(({ letterId }) => removal(letterId)),
      );
    for (const { serial, outcome, failure } of replies) {
      const letter = this.calls.get(serial);
      if (letter) this.host.answered(letter, outcome, failure);
    }
    await settings.store.writeRows(
      tableOf(id),
      rows.map(({ key }) => removal(key)),
    );
  }
}

export function removal(key: string): RowWrite {
  return { key, value: null };
}
