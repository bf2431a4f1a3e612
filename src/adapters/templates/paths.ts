import { macroFailure } from "./limits.js";

export type Step = string | number;

/** Reads `order.lines[0].sku`. A name with a dot or bracket in it goes in quotes: `["a.b"]`. */
export function parsePath(path: string): Step[] {
  const step = /(?:^|(?!^)\.)([^.[\]]+)|\[(\d+)\]|\["([^"]*)"\]|\['([^']*)'\]/y;
  const steps: Step[] = [];
  do {
    const match = step.exec(path);
    if (!match) throw macroFailure("Write the path like order.lines[0].sku.");
    steps.push(match[2] === undefined ? (match[1] ?? match[3] ?? match[4]) : Number(match[2]));
  } while (step.lastIndex < path.length);
  return steps;
}

/** Reads only own, enumerable properties, and so neither `constructor` nor an array's `length`. */
export function own(holder: unknown, step: Step): unknown {
  if (typeof holder !== "object" || !holder) return undefined;
  return Object.prototype.propertyIsEnumerable.call(holder, step) ? Reflect.get(holder, step) : undefined;
}

export function follow(root: unknown, steps: readonly Step[]): unknown {
  return steps.reduce(own, root);
}
