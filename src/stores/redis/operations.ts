import type { CommitResult, Mail, NameStatus, Refusal } from "../../transport/persistence/store.js";
import type { Operation } from "./batcher.js";
import { unescapeRowKey } from "./keys.js";

// The functions in names.lua and tables.lua, with how to read what each returns.

type Integer = number | string;

const OUTCOMES: readonly CommitResult[] = ["superseded", "lost", "committed", "mail"];

const isYes = (reply: Integer): boolean => Number(reply) === 1;

function reading<T>(name: string, parse: (reply: never) => T): Operation<T> {
  return { name, writes: false, parse };
}

function writing<T>(name: string, parse: (reply: never) => T): Operation<T> {
  return { name, writes: true, parse };
}

export const CLAIM = writing("claim", (reply: Integer | [Integer, Integer, Buffer[]?]) =>
  Array.isArray(reply) ? { token: Number(reply[0]), sequence: Number(reply[1]), fields: reply[2] } : undefined,
);

export const CENSUS = reading("census", (reply: Integer[]) => {
  const [token, sequence, records] = reply.map(Number);
  return { token, sequence, records };
});

export const COMMIT = writing("commit", (reply: Integer) => OUTCOMES[Number(reply)]);
export const RELEASE = writing("release", isYes);
export const APPEND = writing("append", (reply: Integer) => (isYes(reply) ? "appended" : "full"));
export const WITHDRAW = writing("withdraw", isYes);
export const NOTIFY = reading("notify", () => undefined);

export const READ_MAIL = writing("readMail", (reply: Integer | Buffer[]): Mail[] | Refusal => {
  if (!Array.isArray(reply)) return OUTCOMES[Number(reply)] as Refusal;
  const mail: Mail[] = [];
  for (let index = 0; index < reply.length; index += 3) {
    mail.push({ id: reply[index].toString(), messages: Number(reply[index + 1]), bytes: reply[index + 2] });
  }
  return mail;
});

export const CHECK_OWNERSHIP = reading(READ_MAIL.name, READ_MAIL.parse);

export const PEEK_MAIL = reading("peekMail", (reply: Integer | [Integer, Buffer]) =>
  Array.isArray(reply) ? { messages: Number(reply[0]), bytes: reply[1] } : undefined,
);

export const DESCRIBE = reading(
  "describe",
  (reply: Integer | [Buffer, Integer, Integer, Integer, Buffer?]): Omit<NameStatus, "name"> | undefined => {
    if (!Array.isArray(reply)) return undefined;
    const [state, messages, bytes, oldestAt, owner] = reply;
    return {
      ...(owner && { owner: owner.toString() }),
      activeAt: state.readDoubleBE(16),
      outbox: { messages: state.readDoubleBE(24), bytes: state.readDoubleBE(32), oldestAt: state.readDoubleBE(40) },
      mailbox: { messages: Number(messages), bytes: Number(bytes), oldestAt: Number(oldestAt) },
    };
  },
);

export const WRITE_ROWS = writing("writeRows", isYes);
export const GET_ROWS = reading("getRows", (reply: [Buffer?][]) => reply.map(([value]) => value));
export const COUNT_ROWS = reading("countRows", (reply: Integer) => Number(reply));

export const SCAN_ROWS = reading("scanRows", (reply: [Buffer, Buffer?][]) =>
  reply.map(([key, value]) => ({ key: unescapeRowKey(key.toString()), value })),
);
