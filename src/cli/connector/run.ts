import { join } from "node:path";
import pino from "pino";
import { ConnectorController, EXIT_MEMORY_EXCEEDED } from "../../adapters/connector/controller.js";
import { ConnectorError } from "../../adapters/connector/errors.js";
import { safeLogger } from "../../adapters/connector/logging.js";
import { secretValuesOf } from "../../adapters/connector/secrets.js";
import { socketOptionsOf } from "../../adapters/connector/socket-options.js";
import { SocketGD } from "../../index.js";
import { FileStore } from "../../stores/file/index.js";
import { loadOptional } from "../../stores/optional.js";
import { EXIT_FAILED } from "../common.js";
import { connectProblemOf } from "./connect-problem.js";
import { configFileOf, loadConfig, loadConnector, withTransformerFile } from "./module.js";

const EXIT_REFUSED = 5;
const RECONNECT_MS = 5000;

interface RunOptions {
  readonly configFile?: string;
  readonly data?: string;
  readonly level: string;
}

export async function run(directory: string, options: RunOptions): Promise<number> {
  const { level, data = join(directory, "data") } = options;
  const file = configFileOf(directory, options.configFile);
  const loaded = loadConfig(directory, file, { withBackend: true });
  const { caprizaConfig } = loaded.config;
  if (!caprizaConfig) {
    const expected = "expected { connectorId, apiUrl, creds } or the path of a file that holds them; it is missing.";
    throw new ConnectorError("INVALID_CONFIG", `${file}: caprizaConfig: ${expected}`);
  }
  const socketOptions = socketOptionsOf(caprizaConfig, loaded.backendFile);
  const config = await withTransformerFile(directory, loaded.config);
  const connector = await loadConnector(directory);
  const { io } = loadOptional<typeof import("socket.io-client")>("socket.io-client", "socketgd connector run");
  // The log is synchronous, so that the last lines before an exit are not lost.
  const logger = pino({ level }, pino.destination({ sync: true }));
  const secrets = secretValuesOf(config);
  const log = safeLogger(logger, () => secrets);

  const store = new FileStore(join(data, "store"));
  const socket = io(caprizaConfig.apiUrl, { ...socketOptions, reconnectionDelay: 250 });
  const channel = new SocketGD(socket, { store, name: caprizaConfig.connectorId, protocol: 2 });
  let finish: (code: number) => void;
  const finished = new Promise<number>((resolve) => (finish = resolve));
  const controller = new ConnectorController({
    connector,
    channel,
    config,
    logger,
    logDirectory: data,
    blConfigWaitMs: Infinity,
    exit: (code) => (code === EXIT_MEMORY_EXCEEDED ? process.exit(code) : finish(code)),
  });

  let lastProblem: string | undefined;
  // socket.io does not come back by itself after the server has closed the socket or its middleware has refused it.
  const comeBack = (): void => void (socket.active || setTimeout(() => socket.connect(), RECONNECT_MS));
  socket.on("connect", () => {
    lastProblem = undefined;
    log.info("Connected to the backend.");
  });
  socket.on("disconnect", (reason) => {
    log.info({ reason }, "Disconnected from the backend.");
    comeBack();
  });
  socket.on("connect_error", (error) => {
    const reason = connectProblemOf(error);
    if (reason !== lastProblem) log.warn({ reason }, "Cannot reach the backend at apiUrl; still trying.");
    lastProblem = reason;
    comeBack();
  });
  channel.events.on("warning", ({ code, message }) => log.warn({ code }, message));
  for (const event of ["error", "superseded"] as const) {
    channel.events.on(event, ({ code, message }) => {
      log.error({ code }, message);
      if (code === "REFUSED" || event === "superseded") finish(EXIT_REFUSED);
    });
  }
  let signalled = false;
  for (const signal of ["SIGTERM", "SIGINT"] as const) {
    process.on(signal, () => {
      if (signalled) process.exit(EXIT_FAILED);
      signalled = true;
      log.info({ signal }, "Finishing the running tasks. A second signal exits at once.");
      finish(0);
    });
  }

  controller.start().catch((err: unknown) => {
    log.error({ err }, "The connector could not start.");
    finish(EXIT_FAILED);
  });
  let code = await finished;
  await controller.stop().catch((err: unknown) => {
    log.error({ err }, "The connector's stop failed.");
    code ||= EXIT_FAILED;
  });
  await channel.close();
  await store.close();
  return code;
}
