// The store contract as calls of the functions in sql/.
import type { Append, Claim, ClaimRequest, Commit, CommitResult, Fence } from "../../transport/persistence/store.js";
import type { Mail, NameStatus, Refusal, Row, RowRange } from "../../transport/persistence/store.js";
import type { RowWrite, TableLimits } from "../../transport/persistence/store.js";
import type { Answer, Request } from "./batcher.js";
import type { Blob, Part } from "./blob.js";

const NAMES_PER_PAGE = 100;

const mailOf = ({ key, facts, bytes }: Answer): Mail => ({
  id: key,
  messages: facts as number,
  bytes: bytes as Buffer,
});
const recordsOf = (answers: readonly Answer[]): Map<string, Uint8Array> =>
  new Map(answers.map(({ key, bytes }) => [key, bytes as Buffer]));

function statusOf({ key, facts, bytes }: Answer): NameStatus {
  return { name: key, ...(bytes && { owner: bytes.toString() }), ...(facts as Omit<NameStatus, "name">) };
}

export abstract class StoreCalls {
  protected abstract run(request: Request): Promise<Answer[]>;

  async claim(name: string, { claimId, owner, idleForMs }: ClaimRequest): Promise<Claim | undefined> {
    const args = (blob: Blob): object => ({ claimId: blob.add(claimId), owner: blob.add(owner), idleForMs });
    const [claimed, ...records] = await this.run({ operation: "claim", subject: name, locks: true, hints: true, args });
    return claimed && { token: claimed.facts as number, records: recordsOf(records) };
  }

  commit(name: string, { token, sequence, replace, backlog, records, takeMail }: Commit): Promise<CommitResult> {
    return this.write("commit", name, (blob) => {
      const sets: Part[][] = [];
      const deletes: Part[] = [];
      for (const [key, value] of records) {
        if (value) sets.push([blob.add(key), blob.add(value)]);
        else deletes.push(blob.add(key));
      }
      const { messages, bytes, oldestAt } = backlog;
      const taken = takeMail.map((id) => blob.add(id));
      return { token, sequence, replace, backlog: { messages, bytes, oldestAt }, sets, deletes, takeMail: taken };
    });
  }

  release(name: string, token: number, forget = false): Promise<boolean> {
    return this.write("release", name, () => ({ token, forget }));
  }

  async append(name: string, { writer, sequence, maxMessages, maxBytes, mail }: Append): Promise<"appended" | "full"> {
    const args = (blob: Blob): object => ({
      writer: blob.add(writer),
      sequence,
      maxMessages,
      maxBytes,
      mail: mail.map(({ id, messages, bytes, size }) => {
        return { id: blob.add(id), messages, bytes: blob.add(bytes), size: size || bytes.length };
      }),
    });
    const [{ facts }] = await this.run({ operation: "append", subject: name, locks: true, hints: true, args });
    return facts as "appended" | "full";
  }

  async readMail(name: string, { token, sequence }: Fence, maxBytes: number): Promise<Mail[] | Refusal> {
    const args = (): object => ({ token, sequence, maxBytes });
    const answers = await this.run({ operation: "readMail", subject: name, locks: maxBytes > 0, args });
    return typeof answers[0]?.facts === "string" ? (answers[0].facts as Refusal) : answers.map(mailOf);
  }

  withdraw(name: string, mailId: string): Promise<boolean> {
    return this.write("withdraw", name, (blob) => ({ id: blob.add(mailId) }));
  }

  async notify(name: string): Promise<void> {
    await this.run({ operation: "nothing", subject: name, hints: true });
  }

  async describe(name: string): Promise<NameStatus | undefined> {
    return (await this.run({ operation: "describe", subject: name })).map(statusOf)[0];
  }

  async list(cursor?: string): Promise<{ names: NameStatus[]; cursor?: string }> {
    const page = await this.run({ operation: "list", subject: cursor, args: () => ({ limit: NAMES_PER_PAGE }) });
    const names = page.map(statusOf);
    return names.length < NAMES_PER_PAGE ? { names } : { names, cursor: names[names.length - 1].name };
  }

  async peek(name: string): Promise<{ records: Map<string, Uint8Array>; mail: Mail[] }> {
    const answers = await this.run({ operation: "peek", subject: name });
    const mail = answers.filter(({ facts }) => facts !== null).map(mailOf);
    return { records: recordsOf(answers.filter(({ facts }) => facts === null)), mail };
  }

  async peekMail(name: string, id: string): Promise<Mail | undefined> {
    const args = (blob: Blob): object => ({ id: blob.add(id) });
    return (await this.run({ operation: "peekMail", subject: name, args })).map(mailOf)[0];
  }

  writeRows(table: string, writes: readonly RowWrite[], { maxRows, maxBytes }: TableLimits = {}): Promise<boolean> {
    return this.write("writeRows", table, (blob) => ({
      maxRows,
      maxBytes,
      writes: writes.map(({ key, value, ttlMs, expect }) => {
        return { key: blob.add(key), value: value && blob.add(value), ttlMs, expect: expect && blob.add(expect) };
      }),
    }));
  }

  async getRows(table: string, keys: readonly string[]): Promise<(Uint8Array | undefined)[]> {
    const args = (blob: Blob): object => ({ keys: keys.map((key) => blob.add(key)) });
    return (await this.run({ operation: "getRows", subject: table, args })).map(({ bytes }) => bytes ?? undefined);
  }

  async scanRows(table: string, { prefix = "", after, limit, maxBytes }: RowRange): Promise<Row[]> {
    const args = (blob: Blob): object => {
      return { prefix: blob.add(prefix), after: after === undefined ? null : blob.add(after), limit, maxBytes };
    };
    const answers = await this.run({ operation: "scanRows", subject: table, args });
    return answers.map(({ key, bytes }) => ({ key, value: bytes as Buffer }));
  }

  async countRows(table: string): Promise<number> {
    return ((await this.run({ operation: "countRows", subject: table }))[0]?.facts as number | undefined) ?? 0;
  }

  private async write<Result>(operation: string, subject: string, args: Request["args"]): Promise<Result> {
    return (await this.run({ operation, subject, locks: true, args }))[0].facts as Result;
  }
}
