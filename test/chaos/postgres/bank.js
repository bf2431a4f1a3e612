// The application under test. Nothing in it guards against a repeat: no index covers what a client sends, and the
// handler never sees a message's key.
import { randomInt } from "node:crypto";

/** So few that transfers meet, and deadlock. */
export const ACCOUNTS = 50;
export const OPENING_BALANCE = 1000;
const MAX_AMOUNT = 200;
const DECLINED_ONE_IN = 25;
/** In every notice, so that a search of the store finds any that is left. */
export const MARK = "chaos-payload";

export const TABLES = `
  create table accounts (id integer primary key, balance integer not null);
  insert into accounts select generate_series(0, ${ACCOUNTS - 1}), ${OPENING_BALANCE};
  create table transfers (
    id integer generated always as identity primary key,
    ref text not null,
    source integer not null,
    target integer not null,
    amount integer not null
  );`;

/** Any index below `count` but `own`. */
export const otherThan = (own, count) => (own + randomInt(1, count)) % count;

export function randomOrder(ref, notify) {
  const source = randomInt(ACCOUNTS);
  const target = otherThan(source, ACCOUNTS);
  return { ref, source, target, amount: randomInt(MAX_AMOUNT) + 1, notify, declined: randomInt(DECLINED_ONE_IN) === 0 };
}

const refusal = (code) => Object.assign(new Error("The transfer was refused."), { code });

/** Refusals come last, so that there are writes and a notice to take back. */
export async function transfer(hub, { ref, source, target, amount, notify, declined }, transaction) {
  const add = "update accounts set balance = balance + $2 where id = $1 returning balance";
  const insert = "insert into transfers (ref, source, target, amount) values ($1, $2, $3, $4) returning id";
  const [{ balance }] = (await transaction.query(add, [source, -amount])).rows;
  await transaction.query(add, [target, amount]);
  const [{ id }] = (await transaction.query(insert, [ref, source, target, amount])).rows;
  await hub.to(notify).enqueue("notice", { id, ref, mark: MARK }, { transaction });
  if (declined) throw refusal("DECLINED");
  if (balance < 0) throw refusal("INSUFFICIENT_FUNDS");
  return id;
}
