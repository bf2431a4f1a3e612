import { SocketGDError } from "../../index.js";
import { invalid } from "../shared/errors.js";
import { ESCAPES, type Escape } from "./escapes.js";
import { TEMPLATE_LIMITS } from "./limits.js";
import { parseTemplate, type Macro } from "./parse.js";
import { MacroValues, type TemplateContext } from "./values.js";

export interface RenderOptions {
  /** `escape` says where the result goes, which decides how values are made safe. The default is "none". */
  readonly escape?: Escape;
}

interface OnError {
  readonly action: string;
  readonly fallback: string;
}

/** An `error` pipe handles only these codes, so it never hides a limit or a mistake in the call. */
const MACRO_FAILURES = ["MACRO_FAILED", "CONTENT_INVALID"];

function checkArguments(template: string, context: TemplateContext, options: RenderOptions): void {
  if (typeof template !== "string") throw invalid("Pass the template as a string.");
  if (typeof context !== "object" || !context) throw invalid("Pass an object as the context.");
  if (typeof (context.fileName ?? "") !== "string") throw invalid("Set fileName to a string.");
  const now = context.now ?? new Date();
  if (!(now instanceof Date) || Number.isNaN(now.getTime())) throw invalid("Set now to a valid Date.");
  // A misspelt option would turn escaping off.
  const known = typeof options === "object" && options && Object.keys(options).every((key) => key === "escape");
  if (!known || !Object.hasOwn(ESCAPES, options.escape ?? "none")) {
    throw invalid(`Pass { escape } as the options, with one of: ${Object.keys(ESCAPES).join(", ")}.`);
  }
  const { maxTemplateChars } = TEMPLATE_LIMITS;
  if (template.length > maxTemplateChars) {
    throw new SocketGDError("TEMPLATE_TOO_LARGE", `Shorten the template to ${maxTemplateChars} characters or fewer.`);
  }
}

function onErrorOf({ pipes, source }: Macro): OnError {
  const argument = pipes.filter(({ name }) => name === "error").at(-1)?.argument ?? "ignore";
  const match = /^(?:(ignore|remove|terminate)|fallback(?:\s+(.*))?)$/is.exec(argument);
  if (match) return { action: match[1]?.toLowerCase() ?? "fallback", fallback: match[2] ?? "" };
  const text = `Give the error pipe of ${source} one of: ignore, remove, terminate, fallback.`;
  throw new SocketGDError("TEMPLATE_INVALID", text);
}

function expand(macro: Macro, values: MacroValues, escape: Escape, before: string, after: string): string {
  const { value, leftover } = ESCAPES[escape];
  const { action, fallback } = onErrorOf(macro);
  try {
    return value(values.of(macro), before, after);
  } catch (cause) {
    if (!(cause instanceof SocketGDError) || !MACRO_FAILURES.includes(cause.code)) throw cause;
    if (action === "ignore") return leftover(macro.source, before, after);
    if (action !== "terminate") return value(fallback, before, after);
    throw new SocketGDError("MACRO_FAILED", `${macro.source} failed. ${cause.message}`, { cause });
  }
}

function bounded(result: string): string {
  const { maxResultChars } = TEMPLATE_LIMITS;
  if (result.length <= maxResultChars) return result;
  throw new SocketGDError("TEMPLATE_TOO_LARGE", `The result is over ${maxResultChars} characters. Use smaller values.`);
}

/** Replaces each `{macro}` in one pass, so a value is never read as a macro. */
export function render(template: string, context: TemplateContext = {}, options: RenderOptions = {}): string {
  checkArguments(template, context, options);
  const { texts, macros } = parseTemplate(template);
  const values = new MacroValues(context);
  return macros.reduce((before, macro, index) => {
    const after = texts[index + 1];
    return bounded(before + expand(macro, values, options.escape ?? "none", before, after) + after);
  }, texts[0]);
}
