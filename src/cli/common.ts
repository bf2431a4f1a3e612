import { createRequire } from "node:module";
import { dirname } from "node:path";

export const EXIT_FAILED = 1;
export const EXIT_USAGE = 2;

/** A UsageError is a mistake on the command line. */
export class UsageError extends Error {}

export function packageRoot(): string {
  return dirname(createRequire(import.meta.url).resolve("socketgd/package.json"));
}

export function packageJson(): { version: string } {
  return createRequire(import.meta.url)("socketgd/package.json");
}
