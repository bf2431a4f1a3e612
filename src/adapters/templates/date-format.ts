import type { Moment } from "./dates.js";
import { macroFailure } from "./limits.js";

const ROUND_TRIP = "yyyy-MM-ddTHH:mm:ss.fffffffK";
const RFC_1123 = "ddd, dd MMM yyyy HH:mm:ss 'GMT'";

/** These are .NET's standard formats, in its invariant culture. */
const STANDARD: Record<string, string | undefined> = {
  d: "MM/dd/yyyy",
  D: "dddd, dd MMMM yyyy",
  f: "dddd, dd MMMM yyyy HH:mm",
  F: "dddd, dd MMMM yyyy HH:mm:ss",
  g: "MM/dd/yyyy HH:mm",
  G: "MM/dd/yyyy HH:mm:ss",
  m: "MMMM dd",
  M: "MMMM dd",
  o: ROUND_TRIP,
  O: ROUND_TRIP,
  r: RFC_1123,
  R: RFC_1123,
  s: "yyyy-MM-ddTHH:mm:ss",
  t: "HH:mm",
  T: "HH:mm:ss",
  u: "yyyy-MM-dd HH:mm:ss'Z'",
  U: "dddd, dd MMMM yyyy HH:mm:ss",
  y: "yyyy MMMM",
  Y: "yyyy MMMM",
};

/** A token is a run of one specifier, one after %, quoted text, an escaped character, or any other character. */
const TOKEN = /([dfFghHmMstyz])\1*|%[^%'"\\]|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|\\.|./gs;

function pad(value: number, digits: number): string {
  return String(value).padStart(digits, "0");
}

function offsetOf({ time: { offset } }: Moment, count: number): string {
  const minutes = Math.trunc(Math.abs(offset));
  const hours = `${offset < 0 ? "-" : "+"}${pad(Math.trunc(minutes / 60), Math.min(count, 2))}`;
  return count < 3 ? hours : `${hours}:${pad(minutes % 60, 2)}`;
}

function specifier(moment: Moment, run: string): string {
  const { time, fraction, kind } = moment;
  const count = run.length;
  const short = (value: number): string => pad(value, Math.min(count, 2));
  switch (run[0]) {
    case "d":
      return count < 3 ? short(time.day) : time.toFormat(count === 3 ? "ccc" : "cccc");
    case "M":
      return count < 3 ? short(time.month) : time.toFormat(count === 3 ? "LLL" : "LLLL");
    case "y":
      return pad(count < 3 ? time.year % 100 : time.year, count);
    case "h":
      return short(time.hour % 12 || 12);
    case "H":
      return short(time.hour);
    case "m":
      return short(time.minute);
    case "s":
      return short(time.second);
    case "f":
    case "F":
      if (count > 7) throw macroFailure("Use at most seven digits for the fraction of a second.");
      return run[0] === "f" ? fraction.slice(0, count) : fraction.slice(0, count).replace(/0+$/, "");
    case "t":
      return (time.hour < 12 ? "AM" : "PM").slice(0, count);
    case "g":
      return "A.D.";
    case "z":
      return offsetOf(moment, count);
    case "K":
      return kind === "utc" ? "Z" : kind === "offset" ? offsetOf(moment, 3) : "";
    default:
      return run;
  }
}

function formatCustom(moment: Moment, format: string): string {
  const parts: string[] = [];
  for (const [token] of format.matchAll(TOKEN)) {
    if (/^['"\\%]$/.test(token)) throw macroFailure(`The date format has a stray ${token}. Put \\ before it.`);
    if (token[0] === "\\") parts.push(token[1]);
    else if (token[0] === "'" || token[0] === '"') parts.push(token.slice(1, -1).replace(/\\(.)/gs, "$1"));
    else {
      const run = token.replace("%", "");
      const text = specifier(moment, run);
      // .NET drops the point before a fraction that prints nothing.
      if (run[0] === "F" && text === "") parts.push(parts.pop()?.replace(/\.$/, "") ?? "");
      else parts.push(text);
    }
  }
  return parts.join("");
}

/** Formats as .NET does. One character is a standard format, and anything longer a custom one. */
export function formatMoment(moment: Moment, format: string): string {
  if (format.length > 1) return formatCustom(moment, format);
  const standard = STANDARD[format];
  if (!standard) throw macroFailure("Give the date pipe a .NET format. Put % before a lone custom specifier.");
  return formatCustom("rRuU".includes(format) ? { ...moment, time: moment.time.toUTC() } : moment, standard);
}
