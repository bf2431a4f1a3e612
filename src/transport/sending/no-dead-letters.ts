import { warnOnce, type MistakeHost } from "../mistakes.js";
import type { DeadLetters } from "../types.js";

/** The dead letters of a SocketGD with no store: there are none, and whoever looks for a failed message is told why. */
export function noDeadLetters(host: MistakeHost, counts: { readonly undeliverable: number }): DeadLetters {
  const answer =
    <Result>(result: () => Result) =>
    async (): Promise<Result> => {
      const text = "Without a store no dead letters are kept. Pass one, such as new MemoryStore().";
      if (counts.undeliverable > 0) warnOnce(host, "NO_STORE", text);
      return result();
    };
  const [none, notFound] = [answer(() => 0), answer(() => false)];
  return { list: answer(() => []), count: none, purge: none, resend: notFound, remove: notFound };
}
