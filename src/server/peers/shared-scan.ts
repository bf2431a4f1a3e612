/** Runs one pass over a table at a time, for all the names that have come since the last pass began. */
export class SharedScan<Result> {
  private next: { readonly names: Set<string>; readonly result: Promise<Result> } | undefined;
  private last: Promise<unknown> = Promise.resolve();

  constructor(private readonly scan: (names: ReadonlySet<string>) => Promise<Result>) {}

  run(name: string): Promise<Result> {
    if (!this.next) {
      const names = new Set<string>();
      const result = this.last.then(() => ((this.next = undefined), this.scan(names)));
      this.next = { names, result };
      // Those who wait for a pass hear of its failure.
      this.last = result.catch(() => undefined);
    }
    this.next.names.add(name);
    return this.next.result;
  }
}
