export type Part = [start: number, length: number];

/** Gathers a statement's bytes and users' text into one binary parameter, to which its JSON refers. */
export class Blob {
  size = 0;
  private readonly chunks: Uint8Array[] = [];

  add(value: string | Uint8Array): Part {
    const bytes = typeof value === "string" ? Buffer.from(value) : value;
    this.chunks.push(bytes);
    return [(this.size += bytes.length) - bytes.length, bytes.length];
  }

  addAll({ chunks, size }: Blob): Part {
    for (const chunk of chunks) this.chunks.push(chunk);
    return [(this.size += size) - size, size];
  }

  join(): Buffer {
    return Buffer.concat(this.chunks, this.size);
  }
}
