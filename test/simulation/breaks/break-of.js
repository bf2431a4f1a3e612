/** `replace` is a piece of the file's text and what takes its place. `breach` matches the fault that follows. */
export const breakOf = (title, file, replace, mix, seed, breach) => ({
  title,
  file: `src/${file}`,
  replace,
  mix,
  seed,
  breach,
});
