import { SocketGDError } from "../protocol/errors.js";

const DEADLINE_MS = 30_000;

/** A stopped process or a frozen tab can hold a store's write lock for any time. The call may still run later. */
export function withDeadline<Result>(call: Promise<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const giveUp = () => reject(new SocketGDError("STORE_UNAVAILABLE", "The store gave no answer for 30 s."));
    const timer = setTimeout(giveUp, DEADLINE_MS);
    call.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}
