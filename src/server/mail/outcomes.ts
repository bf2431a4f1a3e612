import type { SocketGDError } from "../../transport/hosting.js";

export type MemberOutcome<Value> =
  | { readonly name: string; readonly status: "fulfilled"; readonly value: Value }
  | { readonly name: string; readonly status: "rejected"; readonly reason: SocketGDError };

/** Collects how a room send ends for each member. It holds nothing of the message, as replies can take days. */
export class Outcomes {
  readonly all: Promise<MemberOutcome<unknown>[]>;
  private readonly outcomes: MemberOutcome<unknown>[];
  private resolve!: (outcomes: MemberOutcome<unknown>[]) => void;
  private added = 0;

  constructor(private open: number) {
    this.outcomes = new Array<MemberOutcome<unknown>>(open);
    this.all = new Promise((resolve) => (this.resolve = resolve));
    if (open === 0) this.resolve([]);
  }

  add(name: string, sending: Promise<unknown>): void {
    const index = this.added++;
    sending.then(
      (value) => this.set(index, { name, status: "fulfilled", value }),
      (reason: SocketGDError) => this.set(index, { name, status: "rejected", reason }),
    );
  }

  private set(index: number, outcome: MemberOutcome<unknown>): void {
    this.outcomes[index] = outcome;
    if (--this.open === 0) this.resolve(this.outcomes);
  }
}
