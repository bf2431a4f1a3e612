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
  const found = best ?? candidates.find((candidate) => count(candidate?.prototype));
  // A class whose `fetch` is static is the BL itself.
  const isClass = typeof found === "function" && (found as Fields).prototype && !(found as Fields).fetch;
  return found && withStatics(isClass ? new (found as new () => Fields)() : found);
}

/** A class may keep `init`, `stop` and `settings` for itself, and the other methods for its instance. */
function withStatics(instance: Fields): Fields {
  const Class: Fields = instance.constructor ?? {};
  for (const name of ["init", "stop"]) {
    if (typeof Class[name] === "function") instance[name] ??= Class[name].bind(Class);
  }
  if (Class.settings) instance.settings ??= Class.settings;
  return instance;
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
  const { caprizaConfig: _backendCredentials, ...rest } = config;
  return { ...blConfig, ...config.systemConfig, ...rest, blConfig };
}
