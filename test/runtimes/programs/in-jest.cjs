// Run by Jest, against the hub at HUB_URL. That one answers "echo" with the payload and "kind" with its type.
/* global afterAll, describe, expect, test */
const { runInNewContext } = require("node:vm");
const { io } = require("socket.io-client");
const { MemoryStore, SocketGD } = require("socketgd");

describe.each([
  ["no store", {}],
  ["a store", { store: new MemoryStore(), name: "page" }],
])("with %s", (_, options) => {
  const socket = io(process.env.HUB_URL, { forceNew: true });
  const gd = new SocketGD(socket, options);
  afterAll(async () => {
    await gd.close();
    socket.disconnect();
  });

  test.each([
    ["Uint8Array", new Uint8Array([1, 2]), "Uint8Array"],
    ["ArrayBuffer", new Uint8Array([1, 2]).buffer, "Uint8Array"],
    ["Buffer", Buffer.from([1, 2]), "Uint8Array"],
    ["Float32Array of another realm", runInNewContext("new Float32Array(2)"), "Uint8Array"],
    ["Date", new Date(5), "Date"],
    ["Date of another realm", runInNewContext("new Date(5)"), "Date"],
  ])("a %s keeps its kind", async (_, value, kind) => {
    expect(await gd.emitWithAck("kind", { value })).toBe(`[object ${kind}]`);
  });

  test.each([2, 5000, 100_000, 1_500_000])("%i bytes come back as a Uint8Array", async (size) => {
    const { bytes, text } = await gd.emitWithAck("echo", { bytes: new Uint8Array(size).fill(7), text: "grüße 🙂" });
    expect(bytes).toBeInstanceOf(Uint8Array);
    expect([text, bytes.length, bytes.every((byte) => byte === 7)]).toEqual(["grüße 🙂", size, true]);
  });

  test.each(["new Map([[1, 2]])", "new Error('no')"])("%s is refused", async (source) => {
    await expect(async () => gd.emitWithAck("echo", runInNewContext(source))).rejects.toMatchObject({
      code: "UNENCODABLE",
    });
  });
});
