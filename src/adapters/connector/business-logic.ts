import type { ValidConfig } from "./config.js";
import { ConnectorError } from "./errors.js";
import type { Connector, Fields, InitOptions } from "./types.js";

const METHODS = ["init", "stop", "fetch", "getApproval", "approve", "reject", "downloadAttachment"];

/** Finds the BL in a module's exports. An ES module, or one compiled from it, may hold it one or two levels down. */
export function findConnector(exported: unknown): Fields | undefined {
  const { default: inner, connector } = (exported ?? {}) as Fields;
  // The default goes first: Node finds only some of a CommonJS module's names.
  const candidates = [inner?.default, inner, exported, connector, inner?.connector] as (Fields | undefined)[];
  const count = (candidate?: Fields): number =>
    METHODS.filter((name) => typeof candidate?.[name] === "function").length;
  const [best] = candidates.filter(count).sort((a, b) => count(b) - count(a));
  if (best) return best;
  const Class = candidates.find((candidate) => count(candidate?.prototype));
  return Class && new (Class as new () => Fields)();
}

/** With both settings on, `getApproval` may be missing or a placeholder, so its null proves nothing. */
export function canLookUp({ settings }: Pick<Connector, "settings">): boolean {
  return !(settings?.selfValidation && settings.disableMiniSync);
}

export function requireConnector(exported: unknown): Connector {
  const found = findConnector(exported) ?? {};
  const neverAsked = !canLookUp(found);
  const missing = METHODS.filter(
    (name) => typeof found[name] !== "function" && !(name === "getApproval" && neverAsked),
  );
  if (missing.length === 0) return found as Connector;
  throw new ConnectorError(
    "INVALID_CONNECTOR",
    `The connector lacks ${missing.join(", ")}. Export each as a function.`,
  );
}

/** Returns what a BL gets as `config`. A key of either section can also be read directly, as some BLs expect. */
export function configForBl(config: ValidConfig, blConfig: Fields = {}): InitOptions["config"] {
  const { caprizaConfig: _backendCredentials, controllerConfig: _settings, ...rest } = config;
  const result = { ...rest, blConfig };
  const shortcuts = { ...blConfig, ...config.systemConfig, controllerConfig: config.controllerConfig };
  for (const [key, value] of Object.entries(shortcuts)) {
    if (!Object.hasOwn(result, key)) Object.defineProperty(result, key, { value, writable: true, configurable: true });
  }
  return result;
}
