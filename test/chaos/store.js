import { Cluster } from "ioredis";
import { RedisStore } from "socketgd/redis";

/** `target` is a URL, or the addresses of a Cluster's nodes as JSON. */
export function openStore(target) {
  if (target.startsWith("redis:")) {
    const store = new RedisStore(target);
    return { store, close: () => store.close() };
  }
  const client = new Cluster(JSON.parse(target));
  client.on("error", () => {}); // the store reports what matters
  // Without the wait, a failover may lose writes that were confirmed.
  const store = new RedisStore(client, { waitForReplicas: 1 });
  return { store, close: () => store.close().then(() => client.disconnect()) };
}
