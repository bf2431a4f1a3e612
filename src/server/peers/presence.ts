import { decode, pack, type RowWrite } from "../../transport/hosting.js";
import type { Cancel } from "../../common/clock.js";
import type { HubNode } from "../node.js";

const QUESTIONS = "questions";
const QUESTION_TTL_MS = 60_000;
const POLL_MS = 100;
const PAGE_ROWS = 1000;

const channelOf = (hubId: string): string => `${hubId} questions`;

/**
 * Lets a node ask a name's owner whether a client is connected to it. The store cannot tell: it lists a killed owner
 * for ever. A question is a row that holds null until the owner overwrites it with the answer.
 */
export class Presence {
  private stopWatching: Cancel | undefined;

  constructor(
    private readonly node: HubNode,
    private readonly hasClient: (name: string) => boolean,
  ) {}

  start(): void {
    const { node } = this;
    const answer = (): void => void this.answer().catch((cause: unknown) => node.closing || node.storeFailed(cause));
    this.stopWatching = node.settings.store.watch(channelOf(node.id), answer);
  }

  stop(): void {
    this.stopWatching?.();
  }

  /** False also when that hub does not answer within `probeTimeoutMs`. */
  async ask(hubId: string, name: string): Promise<boolean> {
    const { node } = this;
    const { store, probeTimeoutMs } = node.settings;
    const key = `${hubId}:${name}`;
    await store.writeRows(QUESTIONS, [{ key, value: pack(null), ttlMs: QUESTION_TTL_MS }]);
    const patienceMs = Math.min(probeTimeoutMs, QUESTION_TTL_MS);
    for (let waitedMs = 0; waitedMs < patienceMs && !node.closing; waitedMs += POLL_MS) {
      await store.notify(channelOf(hubId));
      await node.sleep(POLL_MS);
      const [row] = await store.getRows(QUESTIONS, [key]);
      const answer = row && decode(row).value;
      if (typeof answer === "boolean") return answer;
    }
    return false;
  }

  /**
   * The same for many names, of a node that takes no requests. Undefined if it answers nothing, and then it is not
   * asked again for a minute.
   */
  async askOlderNode(hubId: string, names: readonly string[]): Promise<boolean[] | undefined> {
    const { node } = this;
    const { store, probeTimeoutMs } = node.settings;
    const row = (key: string): RowWrite => ({ key, value: pack(null), ttlMs: QUESTION_TTL_MS });
    const silenceKey = `silent ${hubId}`;
    if ((await store.getRows(QUESTIONS, [silenceKey]))[0]) return undefined;
    const keys = names.map((name) => `${hubId}:${name}`);
    const answers = new Map<number, boolean>();
    await store.writeRows(QUESTIONS, keys.map(row));
    const patienceMs = Math.min(probeTimeoutMs, QUESTION_TTL_MS);
    for (let waitedMs = 0; waitedMs < patienceMs && answers.size < keys.length; waitedMs += POLL_MS) {
      await store.notify(channelOf(hubId));
      await node.sleep(POLL_MS);
      for (const [index, value] of (await store.getRows(QUESTIONS, keys)).entries()) {
        const answer = value && decode(value).value;
        if (typeof answer === "boolean") answers.set(index, answer);
      }
    }
    if (answers.size > 0) return keys.map((_, index) => answers.get(index) === true);
    await store.writeRows(QUESTIONS, [row(silenceKey)]);
    return undefined;
  }

  private async answer(): Promise<void> {
    const { id, settings } = this.node;
    const prefix = `${id}:`;
    for (let after: string | undefined; !this.node.closing;) {
      const rows = await settings.store.scanRows(QUESTIONS, { prefix, after, limit: PAGE_ROWS });
      const answers = rows
        .filter(({ value }) => decode(value).value === null)
        .map(({ key }) => ({ key, value: pack(this.hasClient(key.slice(prefix.length))), ttlMs: QUESTION_TTL_MS }));
      if (answers.length > 0) await settings.store.writeRows(QUESTIONS, answers);
      if (rows.length < PAGE_ROWS) return;
      after = rows[PAGE_ROWS - 1].key;
    }
  }
}
