export const EXIT_NOT_DONE = 3;

/** A Report is what an action found or did, in both forms. */
export interface Report {
  readonly json: object;
  readonly lines: readonly string[];
  readonly exitCode?: number;
}

export class NotFound extends Error {}

/** Returns null for the store's "none", which is 0. Another machine's clock may be ahead. */
export function ageMsOf(at: number): number | null {
  return at > 0 ? Math.max(0, Date.now() - at) : null;
}

/** Rejects if `work` takes longer. The work itself goes on. */
export async function within<Result>(timeoutMs: number, work: Promise<Result>, problem: string): Promise<Result> {
  let timer: NodeJS.Timeout | undefined;
  const overdue = new Promise<never>((_, reject) => (timer = setTimeout(() => reject(new Error(problem)), timeoutMs)));
  try {
    return await Promise.race([work, overdue]);
  } finally {
    clearTimeout(timer);
  }
}
