/** Cuts to `maxLength` UTF-16 units, the mark included, and never through a character. */
export function cut(text: string, maxLength: number): string {
  if (text.length <= maxLength) return text;
  const start = new Intl.Segmenter().segment(text.slice(0, maxLength + 2)).containing(maxLength - 1)?.index;
  // One endless cluster of combining marks is cut between code points instead.
  return `${start ? text.slice(0, start) : text.slice(0, maxLength - 1).replace(/[\ud800-\udbff]$/, "")}…`;
}
