import type { SocketGDError } from "../../protocol/errors.js";

type Listener = (error: SocketGDError) => void;

/** Failures of a store's background work. That work is repeated, so each listener hears once of a run of failures. */
export class Problems {
  private readonly listeners = new Set<Listener>();
  private readonly told = new Set<Listener>();

  listen(listener: Listener): () => void {
    // It is wrapped, so that one function can be listening twice and be stopped once.
    const call: Listener = (error) => queueMicrotask(() => this.listeners.has(call) && listener(error));
    this.listeners.add(call);
    return () => {
      this.listeners.delete(call);
      this.told.delete(call);
    };
  }

  report(error: SocketGDError): void {
    for (const call of this.listeners) {
      if (!this.told.has(call)) call(error);
      this.told.add(call);
    }
  }

  /** The work has succeeded, so the next failure is news. */
  passed(): void {
    this.told.clear();
  }
}
