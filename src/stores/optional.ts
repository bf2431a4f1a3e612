import nodeModule from "node:module";
import { SocketGDError } from "../protocol/errors.js";

/** webpack rewrites each call of `createRequire` that it recognises, and the result then finds no package. */
const requireFrom = Reflect.get(nodeModule, "createRequire");

/**
 * The files from which a package is looked for. Either of the first two may be missing or throw, depending on the
 * module format, and webpack sets the first to a path on the machine that built the bundle.
 */
const STARTING_POINTS: readonly (() => string)[] = [() => import.meta.url, () => __filename, () => process.argv[1]];

function findPackage(packageName: string): { load: NodeJS.Require; path: string } {
  const failures: NodeJS.ErrnoException[] = [];
  for (const startingPoint of STARTING_POINTS) {
    try {
      const load = requireFrom(startingPoint());
      return { load, path: load.resolve(packageName) };
    } catch (failure) {
      failures.push(failure as NodeJS.ErrnoException);
    }
  }
  throw failures.find(({ code }) => code === "MODULE_NOT_FOUND") ?? failures[0];
}

/**
 * Loads an optional peer dependency. Synchronous, so that a constructor can say at once what is missing. A bundler
 * does not see the package, so a bundle builds without it, and lmdb's native code stays where it was installed.
 */
export function loadOptional<Module>(packageName: string, neededBy: string): Module {
  try {
    const { load, path } = findPackage(packageName);
    return load(path) as Module;
  } catch (cause) {
    throw new SocketGDError(
      "MISSING_DEPENDENCY",
      `${neededBy} needs the package "${packageName}", which could not be loaded. Run: npm install ${packageName}`,
      { cause },
    );
  }
}
