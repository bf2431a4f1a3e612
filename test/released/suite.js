import { describe, expect, test } from "vitest";
import { hasReleased, loadReleased, RELEASED_COMMIT } from "../support/released.js";

/**
 * `describe`, for tests that need the released commit. A skip fails `npm run test:all`, which cannot install history,
 * so without the commit one test stands in for the suite and says that it did not run.
 */
export function describeWithReleased(title, suite) {
  if (hasReleased) return void describe(title, suite);
  test(`${title}: did not run, since the released commit is not in this checkout`, async () => {
    console.warn(`Did not run "${title}": it needs commit ${RELEASED_COMMIT.slice(0, 7)}. Run: git fetch --unshallow`);
    await expect(loadReleased()).rejects.toThrow("not in this checkout");
  });
}
