import { readFileSync } from "node:fs";
import { ConnectorError } from "../../adapters/connector/errors.js";

const lineAt = (text: string, offset: number): number => text.slice(0, offset).split(/\r\n|\r|\n/).length;

/** JSON or PEM starts with an ASCII character, so a zero byte gives UTF-16 away even without a byte-order mark. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return "utf-16be";
  return "utf-8";
}

function decode(file: string, bytes: Uint8Array): string {
  const encoding = encodingOf(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/^\uFEFF+/, "");
  } catch {
    const text = new TextDecoder(encoding).decode(bytes);
    const line = lineAt(text, text.indexOf("\uFFFD"));
    throw new ConnectorError("INVALID_CONFIG", `${file}: line ${line}: not ${encoding} text. Save the file as UTF-8.`);
  }
}

function couldBeginJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch (error) {
    const { message } = error as Error;
    return message.startsWith("Unexpected end") || Number(/JSON at position (\d+)/.exec(message)?.[1]) >= text.length;
  }
}

/** JSON.parse names no position for some errors, and quotes the text around them, which may be a secret. */
function syntaxProblem(text: string): string {
  let [good, bad] = [0, text.length + 1];
  while (bad - good > 1) {
    const middle = (good + bad) >>> 1;
    if (couldBeginJson(text.slice(0, middle))) good = middle;
    else bad = middle;
  }
  if (good === text.length) {
    const end = text.trimEnd().length;
    return `line ${lineAt(text, end)}: ${end ? "the JSON ends too soon. Close every bracket." : "the file is empty."}`;
  }
  const before = text.slice(0, good);
  const column = good - Math.max(before.lastIndexOf("\n"), before.lastIndexOf("\r"));
  let hint = "Check the commas, brackets and double quotes.";
  if (before.endsWith("\\")) hint = "Write each backslash twice.";
  else if ("/#".includes(text[good])) hint = "JSON has no comments.";
  else if ("}]".includes(text[good]) && before.trimEnd().endsWith(",")) hint = "Remove the comma before this bracket.";
  else if ("'“”‘’".includes(text[good])) hint = "Use straight double quotes.";
  else if (/[^\S \t\r\n]|[\u200B-\u200D]/.test(text[good])) hint = "Replace this special space with a plain one.";
  return `line ${lineAt(text, good)}, column ${column}: not valid JSON. ${hint}`;
}

/** Reads text as any editor saves it. Throws INVALID_CONFIG with the file and the line. */
export function readTextFile(file: string): string {
  let bytes: Uint8Array;
  try {
    bytes = readFileSync(file);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    const problem = code === "ENOENT" ? "there is no such file" : `it cannot be read (${code})`;
    throw new ConnectorError("INVALID_CONFIG", `${file}: ${problem}.`);
  }
  return decode(file, bytes);
}

export function readJsonFile(file: string): unknown {
  const text = readTextFile(file);
  try {
    return JSON.parse(text);
  } catch {
    throw new ConnectorError("INVALID_CONFIG", `${file}: ${syntaxProblem(text)}`);
  }
}
