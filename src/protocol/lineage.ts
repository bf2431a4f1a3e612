// A receiver answers by id. That is sound only while one history of the outbox speaks for a stream, and a copied store,
// a rollback or a replaced owner makes two: an id can then be settled there for another message, or as given up.
// So a stored outbox names each of its revisions, and the receiver remembers the latest that spoke to it. A sender
// that does not find that revision in its own past trusts none of the ids that the receiver has seen.
import { lastOf } from "./lists.js";

/** A random number that stands for the process that made it, and a count that only rises. */
export type Revision = [author: number, count: number];

/** A revision by an author before these is taken for a foreign one, which at worst repeats a message, flagged. */
const MAX_AUTHORS = 16;

export class Lineage {
  /** The latest revision that the store has. */
  stored: Revision | undefined;
  /** After a foreign revision, this count has to be stored before this side speaks of its ids again. */
  private requiredCount = 0;

  /** `history` holds the last revision of each author, oldest first. */
  constructor(
    private readonly author: number,
    public history: Revision[],
  ) {
    this.stored = lastOf(history);
  }

  get needsRevision(): boolean {
    return this.count < this.requiredCount;
  }

  get maySpeak(): boolean {
    return (this.stored?.[1] ?? 0) >= this.requiredCount;
  }

  /** Returns whether the receiver's revision is foreign. If so, a new one has to outrank it. */
  meet(revision: Revision | null | undefined): boolean {
    if (!revision || this.history.some(([author, count]) => author === revision[0] && count >= revision[1]))
      return false;
    this.requiredCount = Math.max(this.count, revision[1]) + 1;
    return true;
  }

  revise(): Revision {
    const revision: Revision = [this.author, Math.max(this.count + 1, this.requiredCount)];
    const { history } = this;
    if (history[history.length - 1]?.[0] === this.author) history[history.length - 1] = revision;
    else this.history = [...history.slice(1 - MAX_AUTHORS), revision];
    return revision;
  }

  private get count(): number {
    return this.history[this.history.length - 1]?.[1] ?? 0;
  }
}
