const STRING_OR_NUMBER = /"|-?\d[\d.eE+-]*/g;

/** Gives one spelling to each decimal value, so that 1.50 and 15e-1 compare as equal. */
function canonical(number: string): string {
  const [mantissa, exponent = "0"] = number.replace("-", "").split(/e/i);
  const [whole, fraction = ""] = mantissa.split(".");
  const digits = whole + fraction;
  const first = digits.search(/[1-9]/);
  if (first < 0) return "0";
  let end = digits.length;
  while (digits[end - 1] === "0") end--;
  return `${digits.slice(first, end)}e${Number(exponent) + whole.length - first}`;
}

function fitsDouble(number: string): boolean {
  const value = Number(number);
  if (/^-?\d+$/.test(number)) return Number.isSafeInteger(value);
  return Number.isFinite(value) && canonical(String(value)) === canonical(number);
}

/** Parses JSON. A number whose value a double would change becomes a string, with the digits that were written. */
export function parseExactJson(text: string): unknown {
  // Parsing comes first, because the scan below relies on valid JSON.
  const plain: unknown = JSON.parse(text);
  const token = new RegExp(STRING_OR_NUMBER);
  let quoted = "";
  let copied = 0;
  for (let match; (match = token.exec(text));) {
    if (match[0] === '"') {
      while (text[token.lastIndex] !== '"') token.lastIndex += text[token.lastIndex] === "\\" ? 2 : 1;
      token.lastIndex++;
    } else if (!fitsDouble(match[0])) {
      quoted += `${text.slice(copied, match.index)}"${match[0]}"`;
      copied = token.lastIndex;
    }
  }
  return copied === 0 ? plain : JSON.parse(quoted + text.slice(copied));
}
