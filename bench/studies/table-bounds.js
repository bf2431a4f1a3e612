// Judges samples of the store's tables. A sample has `names`, and `tables`, which maps each to `{ rows, bytes }`.

/** Steady growth from nothing doubles the peak from one half of a run to the other. */
const MAX_GROWTH = 1.5;
/** Work under way comes and goes, and a vacuum a little late leaves a few more pages. */
const SLACK = { rows: 200, bytes: 256 * 1024 };
/** The hub's own names and tables, which it makes on first use. */
const LASTING_ROWS = 10;

/** A memo outlives its name by this long, so a shorter run cannot see them level off. */
export const MEMO_MS = 3_600_000;
const MEMOS = "gd_memos";
/** One for the only writer, and one for the name's deletion. */
const MEMOS_PER_NAME = 2;

const levelling = ({ tables }) => Object.keys(tables).filter((table) => table !== MEMOS);

export function growthIn(samples) {
  const middle = Math.ceil(samples.length / 2);
  const halves = [samples.slice(0, middle), samples.slice(middle)];
  const failures = [];
  for (const table of levelling(samples[0])) {
    for (const [unit, slack] of Object.entries(SLACK)) {
      const [early, late] = halves.map((half) => Math.max(...half.map(({ tables }) => tables[table][unit])));
      if (late > early * MAX_GROWTH + slack) failures.push(`${table} grew from a peak of ${early} ${unit} to ${late}.`);
    }
  }
  const over = samples.find(({ tables, names }) => tables[MEMOS].rows > names * MEMOS_PER_NAME + LASTING_ROWS);
  if (over) failures.push(`${MEMOS} had ${over.tables[MEMOS].rows} rows for the hour's ${over.names} names.`);
  return failures;
}

/** This finds a leak that is too slow to show as growth. */
export function leftovers(before, after) {
  return levelling(after)
    .filter((table) => after.tables[table].rows > before.tables[table].rows + LASTING_ROWS)
    .map((table) => `${table} still has ${after.tables[table].rows} rows after the last customer has left.`);
}
