/** This matches controls, line separators, other invisible characters, and halves of surrogate pairs. */
const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu;

const escapeUnit = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, "0")}`;

/** Makes text from the store or from Redis, which a client may have chosen, safe for a terminal. */
export function printable(text: string): string {
  return text.replace(UNPRINTABLE, (character) => character.split("").map(escapeUnit).join(""));
}

/** Returns what an argument can mean: itself, or the text that is printed like it. */
export function spellings(argument: string): string[] {
  const unescaped = argument.replace(/\\u([0-9a-f]{4})/g, (_, hex: string) => String.fromCharCode(parseInt(hex, 16)));
  return unescaped !== argument && !/\p{Cs}/u.test(unescaped) ? [argument, unescaped] : [argument];
}

/** Everything goes out through here. The escapes are JSON's own, so a line of JSON keeps its meaning. */
export function print(lines: readonly string[]): void {
  console.log(lines.map(printable).join("\n"));
}

/** A cell wider than this pushes its own row out, and not the whole column. */
const MAX_COLUMN_WIDTH = 60;

export function table(rows: readonly (readonly (string | number)[])[]): string[] {
  const cells = rows.map((row) => row.map((cell) => printable(String(cell))));
  const widthOf = (column: number): number =>
    cells.reduce((width, { [column]: { length } }) => (length > MAX_COLUMN_WIDTH ? width : Math.max(width, length)), 0);
  const widths = cells[0].map((_, column) => widthOf(column));
  const lineOf = (row: string[]): string => row.map((cell, column) => cell.padEnd(widths[column])).join("  ");
  return cells.map((row) => lineOf(row).trimEnd());
}

export function age(ms: number | null): string {
  if (ms === null) return "-";
  const seconds = Math.floor(ms / 1000);
  const [minutes, hours, days] = [60, 3600, 86_400].map((unit) => Math.floor(seconds / unit));
  if (days > 0) return `${days}d ${hours % 24}h`;
  if (hours > 0) return `${hours}h ${minutes % 60}m`;
  return minutes > 0 ? `${minutes}m ${seconds % 60}s` : `${seconds}s`;
}

export function size(bytes: number): string {
  if (bytes < 1024) return `${bytes} B`;
  return bytes < 1024 ** 2 ? `${(bytes / 1024).toFixed(1)} KiB` : `${(bytes / 1024 ** 2).toFixed(1)} MiB`;
}

export function count(amount: number, noun: string): string {
  return `${amount} ${noun}${amount === 1 ? "" : "s"}`;
}
