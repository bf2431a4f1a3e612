// What the sequences must have reached. Two stores that only ever refuse would agree too.

const isStored = (result) => result === "committed" || result === "mail";
const isLarge = (content) => parseInt(content) > 1024 * 1024;

/** For each method, kinds of outcome. `past` is what is known of the call's name from the calls before it. */
const KINDS = {
  claim: {
    "a new token": ({ result }) => result?.isNew,
    "a repeat": ({ result }) => result?.isNew === false,
    "a late repeat that takes the name again": ({ result, isRepeat }) => isRepeat && result?.isNew,
    "idleForMs met": ({ call, result }) => call.request.idleForMs === 0 && result?.isNew,
    "idleForMs not met": ({ result }) => result === undefined,
    "over a page of records": ({ result }) => result?.records.length > 100,
    "of a forgotten name": ({ result, past }) => past.isForgotten && result?.isNew,
    "a hint": ({ wasHinted }) => wasHinted,
  },
  commit: {
    committed: ({ result }) => result === "committed",
    mail: ({ result }) => result === "mail",
    superseded: ({ result }) => result === "superseded",
    lost: ({ result }) => result === "lost",
    "a repeat": ({ result, isRepeat }) => isRepeat && isStored(result),
    "taking mail": ({ call, result }) => call.takeMail.length > 0 && isStored(result),
    "replace with a token that the store never gave": ({ call, result }) => call.token.ahead && isStored(result),
    "replace, superseded": ({ call, result }) => call.replace && result === "superseded",
    "superseded by a forgotten owner": ({ result, past }) => past.isForgotten && result === "superseded",
    "lost on a forgotten name": ({ result, past }) => past.isForgotten && result === "lost",
  },
  release: {
    released: ({ call, result }) => !call.forget && result,
    refused: ({ call, result }) => !call.forget && !result,
    forgotten: ({ call, result }) => call.forget && result,
    "kept for its mail": ({ call, result, past }) => call.forget && !result && call.token.rank === past.rank,
  },
  append: {
    appended: ({ call, result }) => call.request.mail.length > 0 && result === "appended",
    empty: ({ call, result }) => call.request.mail.length === 0 && result === "appended",
    "full by messages": ({ call, result }) => result === "full" && call.request.maxBytes === 2 ** 40,
    "full by bytes": ({ call, result }) => result === "full" && call.request.maxMessages === Infinity,
    "a repeat": ({ result, isRepeat }) => isRepeat && result === "appended",
    "a repeat on a forgotten name": ({ isRepeat, past }) => isRepeat && past.isForgotten,
    "a hint": ({ wasHinted }) => wasHinted,
  },
  readMail: {
    superseded: ({ result }) => result === "superseded",
    lost: ({ result }) => result === "lost",
    nothing: ({ result }) => result.length === 0,
    "over a page of mail": ({ result }) => result.length > 100,
    "superseded by a forgotten owner": ({ result, past }) => past.isForgotten && result === "superseded",
  },
  withdraw: {
    "before a read": ({ result }) => result,
    "after a read": ({ call, result, past }) => !result && past.readIds?.includes(call.id),
    "unknown mail": ({ call }) => call.id === "unknown",
  },
  notify: { "a hint": ({ wasHinted }) => wasHinted },
  unwatch: { stopped: () => true },
  describe: {
    absent: ({ result }) => result === undefined,
    owned: ({ result }) => result?.owner,
    "without an owner": ({ result }) => result && result.owner === undefined,
    "with mail and an outbox": ({ result }) => result?.mailbox.messages && result.outbox.messages,
  },
  list: { "several pages": ({ result }) => result.length > 500 },
  peek: {
    "records and mail": ({ result }) => result.records.length > 0 && result.mail.length > 0,
    "a record over 1 MiB": ({ result }) => result.records.some(([, content]) => isLarge(content)),
    "mail over 1 MiB": ({ result }) => result.mail.some(({ bytes }) => isLarge(bytes)),
  },
  writeRows: {
    "expect met": ({ call, result }) => result && call.writes.some(({ expect }) => expect),
    "expect not met": ({ result }) => !result,
    "a repeat with expect": ({ call, result, isRepeat }) => isRepeat && result && call.writes[0]?.expect,
    maxRows: ({ call, result }) => result && call.writes.length > call.limits?.maxRows,
    maxBytes: ({ call, result }) => result && call.writes[0]?.value?.length > call.limits?.maxBytes,
    "rows that expire": ({ call, result }) => result && call.expiresInMs && call.writes.length > 0,
  },
  getRows: { "present and absent": ({ result }) => result.some(Boolean) && result.includes(undefined) },
  scanRows: {
    "a full page": ({ call, result }) => result.length > 0 && result.length === call.range.limit,
    "by prefix and after": ({ call, result }) => call.range.prefix && call.range.after && result.length > 0,
    "over 256 rows": ({ result }) => result.length > 256,
  },
  scanInPages: {
    "several pages": ({ call, result }) => result.length > call.limit,
    "keys beyond ASCII": ({ result }) => result.some(([key]) => Buffer.byteLength(key) > key.length),
  },
  countRows: { "some rows": ({ result }) => result > 0 },
};

function remember(past, { call, result }) {
  if (call.method === "claim" && result) Object.assign(past, { rank: result.rank, isForgotten: false });
  if (call.method === "commit" && isStored(result)) Object.assign(past, { rank: call.token.rank, isForgotten: false });
  if (call.method === "release" && call.forget && result) Object.assign(past, { rank: NaN, isForgotten: true });
  if (call.method === "readMail" && Array.isArray(result)) past.readIds = result.map(({ id }) => id);
}

export class Reach {
  calls = 0;
  missed = new Set(
    Object.entries(KINDS).flatMap(([method, kinds]) => Object.keys(kinds).map((kind) => `${method}: ${kind}`)),
  );

  /** Gives the `onOutcome` for one sequence. */
  follow() {
    const seenCalls = new Set();
    const pasts = new Map();
    return (outcome) => {
      const { call } = outcome;
      const past = pasts.get(call.name) ?? { rank: NaN };
      const known = { ...outcome, past, isRepeat: seenCalls.has(call) };
      for (const [kind, isOfKind] of Object.entries(KINDS[call.method] ?? {})) {
        if (isOfKind(known)) this.missed.delete(`${call.method}: ${kind}`);
      }
      remember(past, outcome);
      pasts.set(call.name, past);
      seenCalls.add(call);
      this.calls++;
    };
  }
}
