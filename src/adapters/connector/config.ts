import { z } from "zod";
import { holdsPem, userInfoOf, type Pem, type TlsOptions } from "../shared/http-agent.js";
import { ConnectorError } from "./errors.js";
import { isFields, type Fields } from "./types.js";

const MAX_TIMER_MS = 2 ** 31 - 1;

const whole = (what: string, max = Number.MAX_SAFE_INTEGER) => z.int(what).min(1, what).max(max, what);
const milliseconds = whole(`a whole number of milliseconds from 1 to ${MAX_TIMER_MS}`, MAX_TIMER_MS);
const megabytes = z.number("a number of megabytes above 0").positive("a number of megabytes above 0");
const text = z.string("text").min(1, "text that is not empty");
const fields = z.custom<Fields>(isFields, "an object");
const template = z.custom<unknown>(
  (value) => (typeof value === "object" && value !== null) || (typeof value === "string" && value.includes("{{")),
  "a jslt template",
);
const PATH_EXPECTED = 'a path in the private section, such as "private.id"';

const controllerSchema = z.strictObject(
  {
    schemaTransformer: template.optional(),
    actionTemplate: template.optional(),
    actionFingerprint: template.optional(),
    schemaId: text.optional(),
    sourceIdPath: z
      .string(PATH_EXPECTED)
      .regex(/^private(\.[^.]+)+$/, PATH_EXPECTED)
      .default("private.id"),
    bulkSize: whole("a whole number of characters, 1 or more").default(100_000),
    taskProgressInterval: milliseconds.default(30_000),
    monitorMemoryInterval: milliseconds.default(300_000),
    memoryMaxLowerLimit: megabytes.default(1000),
    memoryMaxUpperLimit: megabytes.default(1500),
    maxConcurrentTasks: whole("a whole number, 1 or more").default(5),
    taskTimeout: milliseconds.default(1_800_000),
    separateBlLog: z.boolean("true or false").default(false),
  },
  "an object",
);

const credsSchema = z.strictObject({ apiKey: text, apiSecret: text }, "an object with apiKey and apiSecret");
const isPem = (value: unknown): boolean => (typeof value === "string" || Buffer.isBuffer(value)) && holdsPem(value);
const pem = z.custom<Pem>(isPem, "PEM text");
const tlsSchema = z.strictObject(
  {
    ca: z.custom<Pem | Pem[]>((value) => [value].flat().every(isPem), "PEM text, or a list of such").optional(),
    cert: pem.optional(),
    key: pem.optional(),
    passphrase: z.string("text").optional(),
  },
  "an object with ca, or with cert and key",
);
// A deployment tool may write null or "" where there is no proxy.
const proxySchema = z.custom<string>(
  (value) => !value || (typeof value === "string" && /^https?:\/\//i.test(value) && userInfoOf(value) !== undefined),
  "a URL that starts with http:// or https://, with any user and password percent-encoded",
);
// Deployment tools write this file, and may add keys of their own.
const caprizaSchema = z.looseObject(
  {
    connectorId: text,
    apiUrl: z.url({ protocol: /^(http|ws)s?$/, error: "a URL that starts with https:// or http://" }),
    creds: credsSchema,
    tls: tlsSchema.optional(),
    proxy: proxySchema.optional(),
  },
  "an object with connectorId, apiUrl and creds",
);

const configSchema = z.looseObject(
  {
    controllerConfig: controllerSchema.prefault({}),
    caprizaConfig: caprizaSchema.optional(),
    blConfig: fields.optional(),
    systemConfig: fields.default(() => ({})),
  },
  "an object",
);

export interface ControllerSettings {
  readonly schemaTransformer?: unknown;
  readonly actionTemplate?: unknown;
  /** This is another name for `actionTemplate`. */
  readonly actionFingerprint?: unknown;
  readonly schemaId?: string;
  readonly sourceIdPath: string;
  readonly bulkSize: number;
  readonly taskProgressInterval: number;
  readonly monitorMemoryInterval: number;
  readonly memoryMaxLowerLimit: number;
  readonly memoryMaxUpperLimit: number;
  readonly maxConcurrentTasks: number;
  readonly taskTimeout: number;
  readonly separateBlLog: boolean;
}

export interface CaprizaConfig {
  readonly connectorId: string;
  readonly apiUrl: string;
  readonly creds: { readonly apiKey: string; readonly apiSecret: string };
  readonly tls?: TlsOptions;
  /** This is the URL of a proxy that takes CONNECT, with any user and password. */
  readonly proxy?: string;
}

export interface ConnectorConfig {
  readonly controllerConfig?: Partial<ControllerSettings>;
  readonly caprizaConfig?: CaprizaConfig;
  readonly blConfig?: Fields;
  readonly systemConfig?: Fields;
}

export interface ValidConfig extends ConnectorConfig {
  readonly controllerConfig: ControllerSettings;
  readonly systemConfig: Fields;
}

const KEYS_AT: Record<string, string[]> = {
  "": Object.keys(configSchema.shape),
  controllerConfig: Object.keys(controllerSchema.shape),
  caprizaConfig: Object.keys(caprizaSchema.shape),
  "caprizaConfig.creds": Object.keys(credsSchema.shape),
  "caprizaConfig.tls": Object.keys(tlsSchema.shape),
};

function editDistance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, column) => column);
  for (let line = 0; line < a.length; line++) {
    const next = [line + 1];
    for (let column = 0; column < b.length; column++) {
      next.push(Math.min(next[column] + 1, row[column + 1] + 1, row[column] + Number(a[line] !== b[column])));
    }
    row = next;
  }
  return row[b.length];
}

function nearest(key: string, keys: string[], maxEdits: number): string | undefined {
  const distance = (other: string): number => editDistance(key.toLowerCase(), other.toLowerCase());
  return keys.filter((other) => distance(other) <= maxEdits).sort((a, b) => distance(a) - distance(b))[0];
}

/** The text never shows the value itself, which may be a secret. */
function kindOf(value: unknown): string {
  if (value === undefined) return "it is missing";
  if (value === null) return "found null";
  return `found ${Array.isArray(value) ? "a list" : typeof value === "string" ? "text" : `another ${typeof value}`}`;
}

type Problem = [path: string, text: string];

function unknownKey(parent: string, key: string): Problem {
  const keys = KEYS_AT[parent];
  const meant = nearest(key, keys, 3);
  const hint = meant ? `Did you mean "${meant}"?` : `The keys are ${keys.join(", ")}.`;
  return [parent ? `${parent}.${key}` : key, `unknown key. ${hint}`];
}

/** Where other keys are allowed, one that is all but a missing key of ours is still a mistake. */
function misspeltKeys(parent: string, value: unknown): Problem[] {
  if (!isFields(value)) return [];
  const missing = KEYS_AT[parent].filter((key) => !(key in value));
  // "dbConfig" is two edits from "blConfig", and no mistake.
  const suspects = Object.keys(value).filter((key) => nearest(key, missing, key.length > 9 ? 2 : 1));
  const misplaced = parent ? [] : Object.keys(value).filter((key) => KEYS_AT.controllerConfig.includes(key));
  return [
    ...suspects.map((key) => unknownKey(parent, key)),
    ...misplaced.map((key): Problem => [key, "belongs inside controllerConfig."]),
  ];
}

/** Both of the controller's sections may also stand inside `controllerConfig`. */
export function flattenConfig<Config>(config: Config): Config {
  if (!isFields(config) || !isFields(config.controllerConfig)) return config;
  const { controllerConfig, caprizaConfig = config.caprizaConfig, ...rest } = config.controllerConfig;
  return { ...config, ...(caprizaConfig && { caprizaConfig }), controllerConfig: { ...rest, ...controllerConfig } };
}

/** Throws INVALID_CONFIG with every problem, one a line. `fileOf` names the file that a key came from. */
export function validateConfig(given: unknown, fileOf: (path: string) => string = () => "config"): ValidConfig {
  const config = flattenConfig(given);
  const { data, error } = configSchema.safeParse(config, { reportInput: true });
  const problems = [...misspeltKeys("", config), ...misspeltKeys("caprizaConfig", (config as Fields)?.caprizaConfig)];
  for (const issue of error?.issues ?? []) {
    const path = issue.path.join(".");
    if (issue.code === "unrecognized_keys") problems.push(...issue.keys.map((key) => unknownKey(path, key)));
    else problems.push([path, `expected ${issue.message}; ${kindOf(issue.input)}.`]);
  }
  const settings = data?.controllerConfig;
  if (settings?.actionFingerprint) {
    if (settings.actionTemplate) problems.push(["controllerConfig.actionFingerprint", "give it or actionTemplate."]);
    settings.actionTemplate = settings.actionFingerprint;
    // A valid config must pass again, as it does when the command line hands it to the controller.
    delete settings.actionFingerprint;
  }
  if (data && problems.length === 0) return data;
  const lines = problems.map(([path, problem]) => `${fileOf(path)}: ${path || "the top level"}: ${problem}`);
  throw new ConnectorError("INVALID_CONFIG", [...new Set(lines)].join("\n"));
}
