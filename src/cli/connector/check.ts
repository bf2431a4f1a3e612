import pino from "pino";
import { configForBl } from "../../adapters/connector/business-logic.js";
import { codeOf, ConnectorError } from "../../adapters/connector/errors.js";
import { fetchPages } from "../../adapters/connector/fetching.js";
import { safeLogger } from "../../adapters/connector/logging.js";
import { RecordMaker, sourceIdOf } from "../../adapters/connector/records.js";
import { redactText, secretValuesOf } from "../../adapters/connector/secrets.js";
import { hasPlaceholder } from "../../adapters/connector/socket-options.js";
import { textOf } from "../../adapters/shared/errors.js";
import { EXIT_FAILED } from "../common.js";
import { configFileOf, loadConfig, loadConnector, withTransformerFile } from "./module.js";

interface CheckOptions {
  readonly configFile?: string;
  readonly level: string;
  readonly limit: number;
}

/** Prints the records as JSON on standard output, and all else on standard error. */
export async function check(directory: string, { configFile, level, limit }: CheckOptions): Promise<number> {
  const file = configFileOf(directory, configFile);
  const config = await withTransformerFile(directory, loadConfig(directory, file, { withBackend: false }).config);
  const connector = await loadConnector(directory);
  const { sourceIdPath, taskTimeout } = config.controllerConfig;
  const secrets = secretValuesOf(config);
  const complain = (text: string): void => console.error(redactText(text, secrets));
  const logger = safeLogger(pino({ level }, process.stderr), () => secrets);
  const initOptions = { config: configForBl(config, config.blConfig), logger };
  const timeout = new AbortController();
  const records = new RecordMaker(config.controllerConfig);
  const seen = new Set<string | undefined>();
  const shown: unknown[] = [];
  let fetched = 0;
  let bad = 0;
  let step = "init";

  const take = (raw: unknown): void => {
    try {
      const record = records.makeUnlessExists(raw);
      const sourceId = record ? sourceIdOf(record, sourceIdPath) : records.salvageId(raw);
      if (sourceId === undefined) throw new Error(`The record is marked with exists, but has no ${sourceIdPath}.`);
      if (seen.has(sourceId)) throw new Error(`An earlier record has the same ${sourceIdPath}.`);
      seen.add(sourceId);
      if (record && shown.length < limit) shown.push(record);
    } catch (error) {
      bad++;
      complain(`Bad record at index ${fetched} (${records.salvageId(raw) ?? "no id"}): ${textOf(error)}`);
    }
    fetched++;
  };
  const work = async (): Promise<void> => {
    await connector.init(initOptions);
    step = "fetch";
    try {
      const options = { ...initOptions, taskId: "check", signal: timeout.signal, headers: {} };
      for await (const page of fetchPages(connector, options)) for (const raw of page.records) take(raw);
      step = "stop";
    } finally {
      await connector.stop();
    }
  };
  const timedOut = new Promise((_, reject) => {
    setTimeout(() => {
      timeout.abort(new ConnectorError("TASK_TIMEOUT", `It took longer than taskTimeout (${taskTimeout} ms).`));
      reject(timeout.signal.reason);
    }, taskTimeout);
  });
  try {
    await Promise.race([work(), timedOut]);
  } catch (error) {
    complain(`The connector's ${step} failed with ${codeOf(error)}: ${textOf(error)}`);
    return EXIT_FAILED;
  }
  console.log(JSON.stringify(shown, null, 2));
  console.error(`The config is valid. Records: ${fetched} fetched, ${bad} bad, ${shown.length} shown.`);
  if (!config.caprizaConfig) console.error("To run it, add caprizaConfig.");
  else if (hasPlaceholder(config.caprizaConfig)) console.error("To run it, replace the placeholders in creds.");
  return bad === 0 ? 0 : EXIT_FAILED;
}
