// socketgd is not on the npm registry, so a new module must get it from where this copy came from.
import { existsSync, readFileSync } from "node:fs";
import { basename, dirname, join, resolve, sep } from "node:path";

export interface Origin {
  /** `spec` is the module's dependency on socketgd. */
  spec: string;
  /** `spec` names this packed file inside the module. `source` is the file to copy there, if it was found. */
  packed?: { name: string; source?: string };
}

function specIn(project: string): string | undefined {
  try {
    const { dependencies, devDependencies } = JSON.parse(readFileSync(join(project, "package.json"), "utf8"));
    return dependencies?.socketgd ?? devDependencies?.socketgd;
  } catch {
    // A global install has no project around it.
    return undefined;
  }
}

export function originOf(packageRoot: string, version: string): Origin {
  const name = `socketgd-${version}.tgz`;
  const installed = basename(dirname(packageRoot)) === "node_modules";
  if (!installed) return { spec: `file:${packageRoot}` };
  const project = packageRoot.slice(0, packageRoot.indexOf(`${sep}node_modules${sep}`) + 1);
  const spec = specIn(project);
  if (spec && !spec.startsWith("file:")) return { spec };
  const source = spec?.endsWith(".tgz") ? resolve(project, spec.slice("file:".length)) : undefined;
  return { spec: `file:${name}`, packed: source && existsSync(source) ? { name, source } : { name } };
}
