import { withDeadline } from "../deadline.js";

/** Starts the work once, and again only after it has failed or given no answer. */
export function once<Result>(
  cache: Map<string, Promise<Result>>,
  key: string,
  start: () => Promise<Result>,
): Promise<Result> {
  let result = cache.get(key);
  if (!result) {
    cache.set(key, (result = withDeadline(start())));
    result.catch(() => cache.delete(key));
  }
  return result;
}
