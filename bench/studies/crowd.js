import { playTurn, startEntrant } from "../match.js";
import { median } from "../statistics.js";

const CLIENTS = 10_000;

export async function crowd(options) {
  const figures = {};
  let socketBytes;
  for (const contender of ["socket.io acks", "socketgd hub", "socketgd hub, Redis"]) {
    if (socketBytes && !options.keep(contender)) continue;
    options.progress(`10,000 clients: ${contender}`);
    const entry = { contender, clients: CLIENTS, inFlight: 1 };
    const entrant = await startEntrant(entry, options);
    const { server, client } = entrant;
    await playTurn(entrant, entry, 0.001);
    const bytes = ((await server.call("settledHeapBytes")) - entrant.emptyHeapBytes) / CLIENTS;
    if (socketBytes) figures[`${contender}: heap per idle peer above its socket's, bytes`] = bytes - socketBytes;
    else figures["socket.io: heap per idle socket, bytes"] = socketBytes = bytes;

    const timesMs = [];
    for (let round = 0; round <= options.rounds; round++) {
      timesMs.push(await server.call("broadcast"));
      const { count } = await client.call("tally", CLIENTS);
      if (count !== CLIENTS) throw new Error(`${contender} reached ${count} of ${CLIENTS} members.`);
    }
    figures[`${contender}: a message to all until the last ack, ms`] = median(timesMs.slice(1));
    await entrant.stop();
  }
  return { title: "10,000 clients", figures };
}
