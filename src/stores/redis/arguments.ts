export type Argument = string | number | boolean | Uint8Array | readonly Argument[];

/** Lua would copy and hash a larger value twice: once with the whole batch, and once by itself. */
const MAX_INLINE_BYTES = 1024;
/** Where large values start in ARGV. */
const FIRST_LARGE_POSITION = 4;
/**
 * Redis hangs up on an argument over proto-max-bulk-len or client-query-buffer-limit, and would on every repeat.
 * Neither can be set below 1 MiB.
 */
const MAX_PIECE_BYTES = 512 * 1024;

const FALSE = 0xc2;
const TRUE = 0xc3;
const FLOAT_64 = 0xcb;
const STRING_32 = 0xdb;
const ARRAY_32 = 0xdd;
const HEADER_BYTES = 5;

/**
 * Packs a batch's arguments into one MessagePack value, which costs Node and Redis far less than an argument each.
 * A general encoder will not do: the decoder in Redis predates the binary type, and needs bytes written as strings.
 */
export class ArgumentWriter {
  private readonly large: Buffer[] = [];
  private buffer = Buffer.allocUnsafe(512);
  private length = HEADER_BYTES;
  private largeBytes = 0;
  private count = 0;

  get bytes(): number {
    return this.length + this.largeBytes;
  }

  /** Adds one request, or throws and adds nothing. */
  add(operation: string, replicated: boolean, values: readonly Argument[]): void {
    const start = this.length;
    try {
      this.writeHeader(ARRAY_32, values.length + 2);
      this.writeText(operation);
      this.write(replicated);
      for (const value of values) this.write(value);
      this.count++;
    } catch (error) {
      this.length = start;
      throw error;
    }
  }

  /** The script's arguments from the third on, as batch.lua lists them. */
  finish(): (number | Buffer)[] {
    this.buffer[0] = ARRAY_32;
    this.buffer.writeUInt32BE(this.count, 1);
    return [this.nextPosition, ...this.large, ...piecesOf(this.buffer.subarray(0, this.length))];
  }

  private get nextPosition(): number {
    return FIRST_LARGE_POSITION + this.large.length;
  }

  private write(value: Argument): void {
    if (typeof value === "number") {
      this.reserve(9);
      if ((value & 0x7f) === value) {
        this.buffer[this.length++] = value;
      } else {
        this.buffer[this.length] = FLOAT_64;
        this.length = this.buffer.writeDoubleBE(value, this.length + 1);
      }
    } else if (typeof value === "string") {
      this.writeText(value);
    } else if (typeof value === "boolean") {
      this.reserve(1);
      this.buffer[this.length++] = value ? TRUE : FALSE;
    } else if (ArrayBuffer.isView(value)) {
      this.writeBytes(value);
    } else {
      this.writeHeader(ARRAY_32, value.length);
      for (const item of value) this.write(item);
    }
  }

  private writeText(text: string): void {
    this.reserve(HEADER_BYTES + text.length * 3);
    const { buffer } = this;
    const start = this.length + HEADER_BYTES;
    // For short ASCII, a loop beats the call into native code.
    let size = 0;
    while (size < text.length && text.charCodeAt(size) < 0x80) buffer[start + size] = text.charCodeAt(size++);
    if (size < text.length) size = buffer.write(text, start);
    this.writeHeader(STRING_32, size);
    this.length += size;
  }

  private writeBytes(bytes: Uint8Array): void {
    if (bytes.length > MAX_INLINE_BYTES) {
      const first = this.nextPosition;
      this.large.push(...piecesOf(bytes));
      this.write([first, this.nextPosition - 1]);
      this.largeBytes += bytes.length;
      return;
    }
    this.writeHeader(STRING_32, bytes.length);
    this.reserve(bytes.length);
    this.buffer.set(bytes, this.length);
    this.length += bytes.length;
  }

  private writeHeader(type: number, size: number): void {
    this.reserve(HEADER_BYTES);
    this.buffer[this.length] = type;
    this.length = this.buffer.writeUInt32BE(size, this.length + 1);
  }

  private reserve(bytes: number): void {
    if (this.length + bytes <= this.buffer.length) return;
    const grown = Buffer.allocUnsafe(Math.max(this.buffer.length * 4, this.length + bytes));
    this.buffer.copy(grown, 0, 0, this.length);
    this.buffer = grown;
  }
}

function piecesOf({ buffer, byteOffset, length }: Uint8Array): Buffer[] {
  const pieces: Buffer[] = [];
  for (let from = 0; from < length; from += MAX_PIECE_BYTES) {
    pieces.push(Buffer.from(buffer, byteOffset + from, Math.min(MAX_PIECE_BYTES, length - from)));
  }
  return pieces;
}
