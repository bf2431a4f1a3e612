import { startRemote } from "../remote.js";
import { median } from "../statistics.js";

export async function soak({ redisUrl, minutes, progress }) {
  const remote = await startRemote(new URL("soak-worker.js", import.meta.url));
  await remote.call("start", { redisUrl });
  const figures = {};
  for (let minute = 1; minute <= minutes; minute++) {
    progress(`soak: minute ${minute} of ${minutes}`);
    const samples = [];
    while (samples.length < 6) samples.push(await remote.call("sampleAfter", 10_000));
    figures[`heap in minute ${minute}, MB`] = median(samples) / 1e6;
  }
  Object.assign(figures, await remote.call("finish"));
  await remote.stop();
  return { title: "Soak: a hub and 20 clients in one process, the link cut twice a second", figures };
}
