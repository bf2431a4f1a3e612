import { redact } from "./secrets.js";
import { isFields, type BlLogger, type Fields, type Logger } from "./types.js";

const FALLBACKS = {
  trace: "debug",
  debug: "debug",
  log: "info",
  info: "info",
  warn: "warn",
  error: "error",
  fatal: "error",
} as const;

/** Returns a logger with every usual method, which hides the present secrets before `target` sees anything. */
export function safeLogger(target: Logger, secrets: () => readonly string[], bindings?: Fields): BlLogger {
  const { child, isLevelEnabled } = target as Fields;
  const bound = bindings && typeof child === "function" ? child.call(target, redact(bindings, secrets())) : target;
  const methods = Object.entries(FALLBACKS).map(([name, level]) => [
    name,
    (...args: unknown[]): void => {
      if (isLevelEnabled?.call(target, level) === false) return;
      const hidden = secrets();
      bound[level]?.(...args.map((argument) => redact(argument, hidden)));
    },
  ]);
  return {
    ...(Object.fromEntries(methods) as Omit<BlLogger, "child">),
    child: (more) => safeLogger(target, secrets, { ...bindings, ...(isFields(more) && more) }),
  };
}
