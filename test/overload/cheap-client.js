// Builds the real client with one change: messages with the same payload share its encoding, and their reports share
// the payload. Otherwise 300 clients with 16 MiB each would take 4.8 GB, and the processor time that the hub needs.
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { build } from "esbuild";
import { root } from "../../scripts/entries.js";
import { tempDir } from "../support/cleanup.js";

const SHARING_CODEC = `
  import { decodeBody as decode, encodeBody as encode } from "./codec.ts";
  export * from "./codec.ts";
  const bodies = new Map();
  export function encodeBody(body, ...rest) {
    const [event, data] = body;
    if (event !== "up") return encode(body, ...rest);
    if (!bodies.has(data)) bodies.set(data, encode(body, ...rest));
    return bodies.get(data);
  }
  export function decodeBody(bytes) {
    const shared = [...bodies].find(([, body]) => body === bytes);
    return shared ? ["up", shared[0]] : decode(bytes);
  }`;

const shareBodies = {
  name: "share-bodies",
  setup(builder) {
    const resolveDir = join(root, "src/protocol");
    builder.onResolve({ filter: /\/protocol\/codec\.js$/ }, () => ({ path: "codec", namespace: "sharing" }));
    builder.onLoad({ filter: /^codec$/, namespace: "sharing" }, () => ({ contents: SHARING_CODEC, resolveDir }));
  },
};

/** Returns the URL of a module that exports `SocketGD`. */
export async function buildCheapClient() {
  const outfile = join(tempDir("overload"), "client.cjs");
  const entryPoints = [join(root, "src/transport/socketgd.ts")];
  await build({ entryPoints, outfile, bundle: true, platform: "node", format: "cjs", plugins: [shareBodies] });
  return pathToFileURL(outfile).href;
}
