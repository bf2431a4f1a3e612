// Runs contenders against each other: each in its own two processes, taking turns round after round.
import { startProxy } from "../test/support/proxy.js";
import { startRemote } from "./remote.js";
import { median, spread } from "./statistics.js";

const WORKER = new URL("worker.js", import.meta.url);
/** V8 takes a few seconds of load to grow its young generation. */
const WARM_UP_ROUNDS = 4;
/** Per message. */
const COSTS = ["wireBytes", "serverCpuUs", "clientCpuUs"];

export async function startEntrant(
  { contender, clients = 1, delayMs, entryUrls = {} },
  { redisUrl, postgresUrl, profile },
) {
  const start = () => startRemote(WORKER, { profile, env: { BENCH_ENTRY_URLS: JSON.stringify(entryUrls) } });
  const [server, client] = await Promise.all([start(), start()]);
  const ports = await server.call("serve", { contender, redisUrl, postgresUrl });
  const proxy = delayMs && (await startProxy(ports[0]));
  if (proxy) proxy.delay(delayMs);
  const emptyHeapBytes = await server.call("heapBytes");
  await client.call("connect", { contender, clients, ports: proxy ? [proxy.port] : ports });
  const stop = () => Promise.all([server.stop(), client.stop(), proxy && proxy.close()]);
  return { server, client, emptyHeapBytes, stop };
}

/** One timed turn. Throws unless each message arrived once, and has its row if the contender writes rows. */
export async function playTurn({ server, client }, entry, seconds) {
  const { contender, load = "saturate", clients = 1, inFlight, binaryBytes, perSecond, down } = entry;
  const [sender, receiver] = down ? [server, client] : [client, server];
  const usage = () => Promise.all([server.call("usage"), client.call("usage")]);
  const before = await usage();
  const turn = await sender.call("run", { load, clients, inFlight, binaryBytes, perSecond, seconds });
  const copies = load === "toRoom" ? clients : 1;
  const sent = turn.sent * copies;
  const { count, sum } = await receiver.call("tally", sent);
  if (count !== sent || sum !== (sent * (turn.sent - 1)) / 2) {
    throw new Error(`${contender} sent ${sent} messages, and ${count} arrived, or not the same ones.`);
  }
  const after = await usage();
  const rows = (await server.call("newRows")) ?? sent;
  if (rows !== sent) throw new Error(`${contender} acked ${sent} messages, and committed ${rows} rows.`);
  const each = (side, field) => (after[side][field] - before[side][field]) / sent;
  const costs = { wireBytes: each(0, "wireBytes"), serverCpuUs: each(0, "cpuUs"), clientCpuUs: each(1, "cpuUs") };
  return { ...turn, ...costs, perSecond: sent / turn.seconds };
}

/** The time from 0.8 s to 2 s of load, in processes that have only just started. */
async function playColdTurn(entry, options) {
  const entrant = await startEntrant(entry, options);
  await playTurn(entrant, entry, 0.8);
  const turn = await playTurn(entrant, entry, 1.2);
  await entrant.stop();
  return turn;
}

/** The first entry is the baseline, unless an entry names another by its label. */
export async function playMatch({ title, measure = "perSecond", isCold, shared, entries }, options) {
  const { rounds, seconds, progress, swapsOrder, keep = () => true } = options;
  const players = [];
  for (const [index, given] of entries.entries()) {
    const entry = { label: given.contender, ...shared, ...given };
    if (index > 0 && !keep(entry.label)) continue;
    progress(`${title}: starting ${entry.label}`);
    players.push({ entry, turns: [], entrant: isCold ? undefined : await startEntrant(entry, options) });
  }
  for (let round = isCold ? 1 : 0; round <= rounds; round++) {
    // Whoever plays second may pay for the garbage collection of whoever played first.
    const order = swapsOrder && round % 2 === 1 ? players.toReversed() : players;
    for (const { entry, entrant, turns } of order) {
      progress(`${title}: ${round === 0 ? "warm-up" : `round ${round} of ${rounds}`}, ${entry.label}`);
      const turnSeconds = round === 0 ? seconds * WARM_UP_ROUNDS : seconds;
      const turn = await (isCold ? playColdTurn(entry, options) : playTurn(entrant, entry, turnSeconds));
      if (round > 0) turns.push(turn);
    }
  }
  await Promise.all(players.map(({ entrant }) => entrant?.stop()));

  const valuesOf = ({ turns }) => turns.map((turn) => turn[measure]);
  const rows = players.map((player) => {
    const { label, against, binaryBytes } = player.entry;
    const baseline = players.find(({ entry }) => entry.label === against) ?? players[0];
    const values = valuesOf(player);
    return {
      label,
      against: baseline.entry.label,
      median: median(values),
      spread: spread(values),
      ratio: median(values) / median(valuesOf(baseline)),
      ...Object.fromEntries(COSTS.map((cost) => [cost, median(player.turns.map((turn) => turn[cost]))])),
      binaryBytes,
      values,
    };
  });
  return { title, measure, rows };
}
