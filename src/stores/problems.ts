import type { SocketGDError } from "../protocol/errors.js";

type Subject = "connection" | "hints" | "other tabs" | "transactions";

interface Hearer {
  readonly listener: (error: SocketGDError) => void;
}

/** Failures that belong to no call. Each listener hears of one once, however long it lasts. */
export class Problems {
  private readonly lasting = new Map<Subject, SocketGDError>();
  private readonly hearers = new Set<Hearer>();

  get isHeard(): boolean {
    return this.hearers.size > 0;
  }

  listen(listener: Hearer["listener"]): () => void {
    const hearer = { listener };
    this.hearers.add(hearer);
    for (const error of this.lasting.values()) this.tell(hearer, error);
    return () => void this.hearers.delete(hearer);
  }

  begin(subject: Subject, error: SocketGDError): void {
    if (this.lasting.has(subject)) return;
    this.lasting.set(subject, error);
    this.announce(error);
  }

  end(subject: Subject): void {
    this.lasting.delete(subject);
  }

  announce(error: SocketGDError): void {
    for (const hearer of this.hearers) this.tell(hearer, error);
  }

  /** A task of its own keeps a listener that throws out of the store, and lets a new hub get its listeners first. */
  private tell(hearer: Hearer, error: SocketGDError): void {
    queueMicrotask(() => {
      if (this.hearers.has(hearer)) hearer.listener(error);
    });
  }
}
