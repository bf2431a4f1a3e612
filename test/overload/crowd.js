// All the clients of one kind, in one process.
import { setImmediate as nextTurn } from "node:timers/promises";
import { io } from "socket.io-client";
import { serve } from "./commands.js";
import { KINDS } from "./kinds.js";

const [clientUrl, url, kindName, count] = process.argv.slice(2);
const kind = KINDS[kindName];
const { SocketGD } = (await import(clientUrl)).default;

const ledger = { accepted: 0, acked: 0, failures: {}, handled: [] };
const errors = new Set();
let behave;
const behaving = new Promise((resolve) => (behave = resolve));
let paused = [];

const clients = Array.from({ length: Number(count) }, (_, index) => {
  const socket = io(url, { transports: ["websocket"], forceNew: true, auth: { user: `client ${index}` } });
  const gd = new SocketGD(socket);
  gd.handle("down", ({ n }) => behaving.then(() => void ledger.handled.push(n)));
  gd.events.on("error", ({ code, message }) => errors.add(`${code}: ${message}`));
  // Each call's own promise says how it ended, and stalls are what the run is made of.
  for (const event of ["undeliverable", "warning"]) gd.events.on(event, () => {});
  return { socket, gd };
});

function countFailure({ code, cause }) {
  const reason = code === "REJECTED" && cause?.code === "MESSAGE_TOO_LARGE" ? cause.code : code;
  ledger.failures[reason] = (ledger.failures[reason] ?? 0) + 1;
}

async function flood(payloads) {
  for (const { gd } of clients) {
    for (let round = 0; round < kind.rounds / clients.length; round++) {
      for (const payload of payloads) gd.emitWithAck("up", payload).then(() => ledger.acked++, countFailure);
      ledger.accepted += payloads.length;
    }
    await nextTurn();
  }
}

await Promise.all(clients.map(({ gd }) => gd.emitWithAck("echo")));
serve({
  async load() {
    if (kind.stopsReading) paused = clients.map(({ socket }) => socket.io.engine.transport.ws);
    for (const webSocket of paused) webSocket.pause();
    if (kind.payloads) await flood(kind.payloads());
  },
  behave() {
    for (const webSocket of paused) webSocket.resume();
    behave();
  },
  ledger: () => ({ ...ledger, errors: [...errors] }),
});
