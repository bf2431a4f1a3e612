export interface Pipe {
  /** The name is in lower case. */
  readonly name: string;
  readonly argument: string;
}

export interface Macro {
  /** The source is the macro as written, with its braces. */
  readonly source: string;
  /** The keyword is in lower case, with any `#json`. */
  readonly keyword: string;
  /** The rest follows the keyword, and is `:path`, `.Method(1)` or nothing. */
  readonly rest: string;
  readonly pipes: readonly Pipe[];
}

export const KEYWORDS = [
  "filename",
  "guid",
  "interchange",
  "file",
  "metadata",
  "datacollection",
  "datacollection#json",
  "userdefinedproperties",
  "userdefinedproperties#json",
  "date",
];

/** In a date format, a bar that is quoted or escaped is text. */
const PIPE = /\|(\s*date\s*:(?:\\.|'[^']*'|"[^"]*"|[^|])*|[^|]*)/gis;

function pipeOf([, text]: string[]): Pipe {
  const [name, ...argument] = text.split(":");
  return { name: name.trim().toLowerCase(), argument: argument.join(":").trim() };
}

function macroOf(source: string): Macro | undefined {
  const [, word, rest, piped] = /^\s*([\w#]+)([^|]*)(.*)$/s.exec(source.slice(1, -1)) ?? [];
  if (word === undefined) return undefined;
  const keyword = word.toLowerCase();
  const pipes = Array.from(piped.matchAll(PIPE), pipeOf);
  // Other braces are text, unless an error pipe shows that a macro was meant.
  if (!KEYWORDS.includes(keyword) && !pipes.some(({ name }) => name === "error")) return undefined;
  return { source, keyword, rest: rest.trim(), pipes };
}

/** `texts` has one more entry than `macros`: the text before each macro, and after the last. */
export function parseTemplate(template: string): { texts: string[]; macros: Macro[] } {
  const texts: string[] = [];
  const macros: Macro[] = [];
  let end = 0;
  for (const { 0: source, index } of template.matchAll(/\{[^{}]*\}/g)) {
    const macro = macroOf(source);
    if (!macro) continue;
    texts.push(template.slice(end, index));
    macros.push(macro);
    end = index + source.length;
  }
  texts.push(template.slice(end));
  return { texts, macros };
}
