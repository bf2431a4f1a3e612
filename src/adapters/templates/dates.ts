import { DateTime, FixedOffsetZone, IANAZone } from "luxon";
import { WINDOWS_TO_IANA_MAP } from "windows-iana";
import { macroFailure } from "./limits.js";

/** A Moment is a date as .NET has it: to 100 ns, and with what the `K` format shows of its zone. */
export interface Moment {
  readonly time: DateTime;
  /** The second's fraction has seven digits. */
  readonly fraction: string;
  readonly kind: "utc" | "offset" | "unspecified";
}

/** These options are set on every date, so that the application's luxon defaults change nothing here. */
const INVARIANT = { zone: "utc", locale: "en-US", numberingSystem: "latn", outputCalendar: "gregory" } as const;
const UNITS = ["seconds", "minutes", "hours", "days", "months", "years"];
const ISO_DATE = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?:(:\d\d)(?:[.,](\d+))?)? ?(Z|[+-]\d\d(?::?\d\d)?)?)?$/i;
/** An xsd:date may have a zone and no time. Only its exact form is read, or 2024-03-01-0930 would pass for one. */
const ZONED_DAY = /^(\d{4}-\d\d-\d\d)(Z|[+-](?:0\d|1[0-4]):[0-5]\d)$/i;

let zones: Map<string, string> | undefined;

function inRange(make: () => DateTime): DateTime {
  let cause = "";
  try {
    const time = make();
    if (time.isValid && time.year >= 1 && time.year <= 9999) return time;
  } catch (error) {
    // Luxon throws here when the application has set `throwOnInvalid`.
    cause = ` (${(error as Error).name})`;
  }
  throw macroFailure(`Use a date that exists, in the years 1 to 9999${cause}.`);
}

export function momentAt(date: Date): Moment {
  const time = inRange(() => DateTime.fromMillis(date.getTime(), INVARIANT));
  return { time, fraction: `${String(time.millisecond).padStart(3, "0")}0000`, kind: "utc" };
}

/** Only ISO 8601 is read, because 01/02/2024 means two different days. */
export function parseMoment(text: string): Moment {
  const match = ISO_DATE.exec(text.trim().replace(ZONED_DAY, "$1T00:00$2"));
  if (!match) throw macroFailure("The date pipe needs an ISO 8601 value, such as 2024-03-01T09:30:00Z.");
  const [, day, minute = "00:00", second = ":00", fraction = "", offset = ""] = match;
  const time = inRange(() => DateTime.fromISO(`${day}T${minute}${second}${offset}`, { ...INVARIANT, setZone: true }));
  const kind = offset === "" ? "unspecified" : /z/i.test(offset) ? "utc" : "offset";
  return { time, fraction: fraction.padEnd(7, "0").slice(0, 7), kind };
}

function inZone(moment: Moment, name: string): Moment {
  zones ??= new Map(
    WINDOWS_TO_IANA_MAP.filter(({ territory }) => territory === "001").map(({ windowsName, iana }) => [
      windowsName.toLowerCase(),
      iana[0],
    ]),
  );
  const zone = IANAZone.create(zones.get(name.toLowerCase()) ?? name);
  if (!zone.isValid) throw macroFailure("Give SetCstZone a Windows or IANA time zone name.");
  // The offset is fixed, because .NET adds to the clock's reading and ignores a later change to summer time.
  const time = inRange(() => moment.time.setZone(FixedOffsetZone.instance(zone.offset(moment.time.toMillis()))));
  return { ...moment, time, kind: /^(etc\/)?utc$/i.test(name) ? "utc" : "unspecified" };
}

function callMethod(moment: Moment, method: string, argument: string): Moment {
  if (method === "setcstzone") return inZone(moment, argument.replace(/^(["'])(.*)\1$/, "$2"));
  const unit = UNITS.find((each) => method === `add${each}`);
  if (!unit) throw macroFailure("Use SetCstZone, AddSeconds, AddMinutes, AddHours, AddDays, AddMonths or AddYears.");
  if (!/^[+-]?\d{1,12}$/.test(argument)) throw macroFailure(`Give a whole number of ${unit}.`);
  return { ...moment, time: inRange(() => moment.time.plus({ [unit]: Number(argument) })) };
}

/** Applies `.AddDays(1).SetCstZone(...)` from left to right. A zone's name may have brackets of its own. */
export function callMethods(start: Moment, calls: string): Moment {
  const call = /\s*\.(\w+)\(((?:[^()]|\([^()]*\))*)\)/y;
  let moment = start;
  while (call.lastIndex < calls.length) {
    const match = call.exec(calls);
    if (!match) throw macroFailure("Write date methods like date.AddDays(1).AddHours(-2).");
    moment = callMethod(moment, match[1].toLowerCase(), match[2].trim());
  }
  return moment;
}
