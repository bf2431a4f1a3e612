import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, resolve, sep } from "node:path";
import { pathToFileURL } from "node:url";
import { findConnector, requireConnector } from "../../adapters/connector/business-logic.js";
import { flattenConfig, validateConfig, type ValidConfig } from "../../adapters/connector/config.js";
import { ConnectorError } from "../../adapters/connector/errors.js";
import { isFields, type Connector, type Fields } from "../../adapters/connector/types.js";
import { textOf } from "../../adapters/shared/errors.js";
import { readJsonFile } from "./json-file.js";

export function configFileOf(directory: string, given: string | undefined): string {
  return given ?? join(directory, "resources", "config.json");
}

/** Reads the config, and each section or template that it gives as the path of another file. */
export function loadConfig(directory: string, file: string, { withBackend }: { withBackend: boolean }): ValidConfig {
  const files = new Map<string, string>();
  const follow = (parent: Fields, key: string, path = key): void => {
    const value: unknown = parent[key];
    if (typeof value !== "string" || value.includes("{{")) return;
    const relative = value.replaceAll("\\", sep);
    const places = [resolve(dirname(file), relative), resolve(directory, relative)];
    const found = places.find((place) => existsSync(place));
    // That file is placed on the machine at deployment, and a check must work before that.
    if (!found && key === "caprizaConfig" && !withBackend) return void delete parent[key];
    if (!found) {
      const problem = `expected an object or the path of a JSON file, but there is no ${places[0]}.`;
      throw new ConnectorError("INVALID_CONFIG", `${file}: ${path}: ${problem}`);
    }
    files.set(path, found);
    parent[key] = readJsonFile(found);
  };
  let config = readJsonFile(file);
  if (isFields(config)) {
    follow(config, "controllerConfig");
    const flat = (config = flattenConfig(config));
    for (const key of ["caprizaConfig", "systemConfig", "blConfig"]) follow(flat, key);
    for (const key of isFields(flat.controllerConfig) ? ["schemaTransformer", "actionTemplate"] : []) {
      follow(flat.controllerConfig, key, `controllerConfig.${key}`);
    }
  }
  return validateConfig(config, (path) => files.get(path) ?? files.get(path.split(".")[0]) ?? file);
}

function mainFileOf(directory: string): string | undefined {
  try {
    return createRequire(import.meta.url).resolve(resolve(directory) + sep);
  } catch {
    return ["index.js", "index.mjs", "index.cjs"].map((name) => resolve(directory, name)).find(existsSync);
  }
}

/** Loads the module's main file, CommonJS or ESM, and lib/connector.js if that exports no BL. */
export async function loadConnector(directory: string): Promise<Connector> {
  const files = [mainFileOf(directory), resolve(directory, "lib", "connector.js")];
  for (const file of files) {
    if (!file || !existsSync(file)) continue;
    try {
      const found = findConnector(await import(pathToFileURL(file).href));
      if (found) return requireConnector(found);
    } catch (error) {
      const problem = error instanceof ConnectorError ? error.message : ((error as Error)?.stack ?? textOf(error));
      throw new ConnectorError("INVALID_CONNECTOR", `${file}: ${problem}`);
    }
  }
  const message = `${directory}: neither index.js nor lib/connector.js exports a connector.`;
  throw new ConnectorError("INVALID_CONNECTOR", `${message} "socketgd connector init <dir>" creates one.`);
}
