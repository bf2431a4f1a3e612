// A client in a realm with only the globals that React Native is sure to have. The socket is from outside it,
// so the two share their binary classes.
import { runInNewContext } from "node:vm";
import * as esbuild from "esbuild";
import { io } from "socket.io-client";
import { describe, expect, it } from "vitest";
import { root } from "../../scripts/entries.js";
import { startEchoHub } from "./echo-hub.js";

const GLOBALS = { console, setTimeout, clearTimeout, queueMicrotask, performance, ArrayBuffer, Uint8Array };

describe.each([
  ["the browser build", "./dist/browser/index.js"],
  ["the build with msgpackr", "./dist/index.js"],
])("%s, without Buffer, btoa, atob, TextEncoder and TextDecoder", (_, entry) => {
  function load(globals) {
    const settings = {
      absWorkingDir: root,
      entryPoints: [entry],
      bundle: true,
      write: false,
      logLevel: "error",
      globalName: "library",
    };
    return runInNewContext(`${esbuild.buildSync(settings).outputFiles[0].text}; library`, { ...GLOBALS, ...globals });
  }

  it.each([{}, { crypto: {} }])("names the polyfill when the globals add only %j", (globals) => {
    const { SocketGD } = load(globals);
    expect(() => new SocketGD()).toThrow(
      expect.objectContaining({
        code: "MISSING_DEPENDENCY",
        message: expect.stringContaining("react-native-get-random-values"),
      }),
    );
  });

  it("carries text and binary of every length once it has getRandomValues", async () => {
    const { MemoryStore, SocketGD } = load({ crypto: { getRandomValues: (array) => crypto.getRandomValues(array) } });
    const socket = io(await startEchoHub(), { transports: ["websocket"] });
    const gd = new SocketGD(socket, { store: new MemoryStore(), name: "phone" });
    try {
      for (const size of [0, 1, 2, 3, 4, 5, 256, 20_000]) {
        const sent = { text: "ü🙂%41+".repeat(size), bytes: Uint8Array.from({ length: size }, (_, at) => 255 - at) };
        const { text, bytes } = await gd.emitWithAck("echo", sent);
        expect({ text, bytes: Uint8Array.from(bytes) }).toEqual(sent);
      }
    } finally {
      await gd.close();
      socket.disconnect();
    }
  });
});
