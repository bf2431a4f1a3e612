// Reads MessagePack in two steps: a scan that checks and weighs it, and only then the decoding.
import { expectOfPeer } from "./errors.js";
import { unpackScanned } from "./msgpack.js";
import { readLength, Scanner } from "./scan.js";
import { ARRAY_32, ARRAY_HEAD_BYTES } from "./tokens.js";

/** A value that has been scanned, and is decoded only when it is needed. Nobody else may hold its bytes. */
export class Encoded {
  constructor(readonly bytes: Uint8Array) {}

  decode(): unknown {
    return unpackScanned(this.bytes, true);
  }
}

/** What the scan found of a bundle's values, the header first. */
export interface Measures {
  /** Where each value starts, and then where the last one ends. */
  readonly offsets: number[];
  readonly levels: number[];
  readonly costs: number[];
}

/** A frame's values, of which the bodies may be `Encoded`. */
export interface DecodedBundle extends Measures {
  readonly values: unknown[];
}

export function scan(bytes: Uint8Array, maxCost = Infinity): Scanner {
  const scanner = new Scanner(bytes, 0);
  scanner.skipValue(maxCost);
  expectOfPeer(scanner.position === bytes.length || scanner.cost > maxCost, "bytes follow its end");
  return scanner;
}

export function decode(bytes: Uint8Array): { readonly value: unknown; readonly levels: number } {
  return { levels: scan(bytes).levels, value: unpackScanned(bytes, false) };
}

export function scanBundle(bytes: Uint8Array, maxValues = Infinity): Measures {
  expectOfPeer(bytes[0] === ARRAY_32, "it does not start with an array 32");
  const count = readLength(bytes, 1, 4);
  expectOfPeer(count <= maxValues, "it holds too many values");
  const scanner = new Scanner(bytes, ARRAY_HEAD_BYTES);
  const measures: Measures = { offsets: [ARRAY_HEAD_BYTES], levels: [], costs: [] };
  for (let index = 0; index < count; index++) {
    scanner.skipValue();
    measures.offsets.push(scanner.position);
    measures.levels.push(scanner.levels);
    measures.costs.push(scanner.cost);
  }
  expectOfPeer(count > 0 && scanner.position === bytes.length, "its length does not match its content");
  return measures;
}

/** The inverse of `bundle`. The bodies are views of `bytes`. */
export function unbundle<Header>(bytes: Uint8Array): { header: Header; bodies: Uint8Array[] } {
  const { offsets } = scanBundle(bytes);
  const { buffer, byteOffset } = bytes;
  const bodies: Uint8Array[] = [];
  for (let at = 2; at < offsets.length; at++) {
    bodies.push(new Uint8Array(buffer, byteOffset + offsets[at - 1], offsets[at] - offsets[at - 1]));
  }
  return { header: unpackScanned(bytes.subarray(offsets[0], offsets[1]), false) as Header, bodies };
}
