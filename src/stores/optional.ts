import { createRequire } from "node:module";
import { SocketGDError } from "../protocol/errors.js";

/** Loads an optional peer dependency. Synchronous, so that a constructor can say at once what is missing. */
export function loadOptional<Module>(packageName: string, neededBy: string): Module {
  // The CommonJS build has no import.meta.url.
  const load = createRequire(import.meta.url || __filename);
  try {
    return load(packageName) as Module;
  } catch (cause) {
    throw new SocketGDError(
      "MISSING_DEPENDENCY",
      `${neededBy} needs the package "${packageName}", which could not be loaded. Run: npm install ${packageName}`,
      { cause },
    );
  }
}
