import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, resolve, sep } from "node:path";
import { pathToFileURL } from "node:url";
import { findConnector, requireConnector } from "../../adapters/connector/business-logic.js";
import { flattenConfig, validateConfig, type ValidConfig } from "../../adapters/connector/config.js";
import { ConnectorError } from "../../adapters/connector/errors.js";
import { isFields, type Connector, type Fields } from "../../adapters/connector/types.js";
import { textOf } from "../../adapters/shared/errors.js";
import { holdsPem } from "../../adapters/shared/http-agent.js";
import { readJsonFile, readTextFile } from "./json-file.js";

export function configFileOf(directory: string, given: string | undefined): string {
  return given ?? join(directory, "resources", "config.json");
}

/** A path is relative to the file that holds it, or else to the module. */
function placesOf(path: string, holder: string, directory: string): string[] {
  return [dirname(holder), directory].map((base) => resolve(base, path.replaceAll("\\", sep)));
}

/** Replaces each path in `tls` with its file's text. */
function readPemFiles(tls: Fields, holder: string, directory: string): void {
  for (const key of ["ca", "cert", "key"].filter((each) => each in tls)) {
    const read = (value: unknown): unknown => {
      if (typeof value !== "string" || holdsPem(value)) return value;
      const found = placesOf(value, holder, directory).find((place) => existsSync(place));
      if (found) return readTextFile(found);
      // The value is not shown, since it may be a key that has lost its first line.
      const problem = "expected PEM text or the path of a PEM file, but there is no such file.";
      throw new ConnectorError("INVALID_CONFIG", `${holder}: caprizaConfig.tls.${key}: ${problem}`);
    };
    tls[key] = Array.isArray(tls[key]) ? tls[key].map(read) : read(tls[key]);
  }
}

export interface LoadedConfig {
  readonly config: ValidConfig;
  /** This file holds `caprizaConfig`, and so is the one that an error about the backend names. */
  readonly backendFile: string;
}

/** Reads the config, and each section or template that it gives as the path of another file. */
export function loadConfig(directory: string, file: string, { withBackend }: { withBackend: boolean }): LoadedConfig {
  const files = new Map<string, string>();
  const follow = (parent: Fields, key: string, path = key): void => {
    const value: unknown = parent[key];
    if (typeof value !== "string" || value.includes("{{")) return;
    const places = placesOf(value, file, directory);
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
  const fileOf = (path: string): string => files.get(path) ?? files.get(path.split(".")[0]) ?? file;
  let config = readJsonFile(file);
  if (isFields(config)) {
    follow(config, "controllerConfig");
    const flat = (config = flattenConfig(config));
    for (const key of ["caprizaConfig", "systemConfig", "blConfig"]) follow(flat, key);
    for (const key of isFields(flat.controllerConfig)
      ? ["schemaTransformer", "actionTemplate", "actionFingerprint"]
      : []) {
      follow(flat.controllerConfig, key, `controllerConfig.${key}`);
    }
    const tls: unknown = flat.caprizaConfig?.tls;
    // Certificates too are placed at deployment, and only a connection needs them.
    if (isFields(tls) && !withBackend) delete flat.caprizaConfig.tls;
    else if (isFields(tls)) readPemFiles(tls, fileOf("caprizaConfig"), directory);
  }
  return { config: validateConfig(config, fileOf), backendFile: fileOf("caprizaConfig") };
}

/** Adds the template that resources/transformer.js exports, unless the config has a `schemaTransformer`. */
export async function withTransformerFile(directory: string, config: ValidConfig): Promise<ValidConfig> {
  const file = resolve(directory, "resources", "transformer.js");
  if (config.controllerConfig.schemaTransformer || !existsSync(file)) return config;
  const { default: exported } = await import(pathToFileURL(file).href).catch((error: unknown) => {
    throw new ConnectorError("INVALID_CONFIG", `${file}: ${textOf(error)}`);
  });
  const schemaTransformer: unknown = exported?.__esModule ? exported.default : exported;
  // A file that exports only functions is a helper of the BL's own, and no template.
  const parts = typeof schemaTransformer === "object" ? Object.values(schemaTransformer ?? {}) : [schemaTransformer];
  if (parts.every((part) => part === undefined || typeof part === "function")) return config;
  return validateConfig({ ...config, controllerConfig: { ...config.controllerConfig, schemaTransformer } }, () => file);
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
