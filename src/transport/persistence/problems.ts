import type { Cancel } from "../../common/clock.js";
import type { SocketGDError } from "../../protocol/errors.js";
import { storeError } from "../failures.js";
import type { Store } from "./store.js";

/**
 * Listens for a store's problems. A wrapper that forwards every method seems to have `onProblem` even if its store does
 * not, and may answer with a promise. A failure of this call therefore means only that there is nothing to hear.
 */
export function hearProblems(store: Pick<Store, "onProblem">, listener: (error: SocketGDError) => void): Cancel {
  let isHearing = true;
  const subscribe = async (): Promise<Cancel | undefined> => store.onProblem?.((error) => isHearing && listener(error));
  const subscribed = subscribe().catch(() => undefined);
  return () => {
    isHearing = false;
    void subscribed.then((stop) => typeof stop === "function" && stop());
  };
}

/** Passes on each of a store's warnings, or else why they could not be read. */
export function hearWarnings(store: Pick<Store, "warnings">, listener: (warning: SocketGDError) => void): void {
  const read = async (): Promise<SocketGDError[]> => [...((await store.warnings?.()) ?? [])];
  // A wrapper that forwards every method throws a TypeError for one that its store lacks.
  void read()
    .catch((cause: unknown) => (cause instanceof TypeError ? [] : [storeError(cause)]))
    .then((warnings) => warnings.forEach((warning) => listener(warning)));
}
