import { NAMES, TABLES } from "./inputs.js";
import { NameCalls } from "./name-calls.js";
import { Random, times } from "./random.js";
import { TableCalls } from "./table-calls.js";

const STEPS = 250;
/** More than one page of `list` in any store. */
const CROWD = 600;
const NO_MAIL = { writer: "crowd", sequence: 1, mail: [], maxMessages: 1, maxBytes: 1 };

/**
 * Yields steps, and is resumed with the results of each. The calls of one step run at the same time. The contract does
 * not order such calls, so each is on a name or table of its own.
 */
export function* sequenceOf(seed) {
  const random = new Random(seed);
  const names = random.some(NAMES, 3).map((name) => new NameCalls(random, name));
  // One table is spelled like a name, since the two must not collide.
  const tables = [...new Set([names[0].name, random.pick(TABLES)])].map((table) => new TableCalls(random, table));
  const subjects = [...names, ...tables];
  const history = [];
  const freshCall = (subject) => ({ subject, call: subject.next() });
  const oneCall = () => [freshCall(random.pick(subjects))];
  const simultaneousCalls = () => subjects.map(freshCall);
  const repeatedCall = () => history.slice(-1);
  const lateCall = () => (history.length > 0 ? [random.pick(history)] : []);

  for (let step = 0; step < STEPS; step++) {
    const choose = random.weighted([
      [7, oneCall],
      [1, simultaneousCalls],
      [1, repeatedCall],
      [1, lateCall],
    ]);
    const chosen = choose();
    const results = yield chosen.map(({ call }) => call);
    chosen.forEach(({ subject, call }, index) => subject.learn?.(call, results[index]));
    history.push(...chosen);
    if (random.oneIn(100)) yield [{ method: "list" }];
  }

  if (random.oneIn(20)) yield times(CROWD, (index) => ({ method: "append", name: `crowd ${index}`, request: NO_MAIL }));
  yield [{ method: "list" }];
  yield [...names.map(({ name }) => ({ method: "peek", name })), ...tables.map((table) => table.everyRow())];
}
