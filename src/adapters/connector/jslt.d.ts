declare module "jslt" {
  const jslt: {
    /** Throws a string; with `continueOnError`, `{ result, errors }`. */
    transform(
      data: unknown,
      template: unknown,
      props?: { disableFunctions?: boolean; continueOnError?: boolean },
    ): unknown;
  };
  export default jslt;
}
