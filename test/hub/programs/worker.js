// Has only the store. It makes one call, prints the reply, and ends.
import { RedisStore } from "socketgd/redis";
import { createHub } from "socketgd/server";

const [url, prefix] = process.argv.slice(2);
const store = new RedisStore(url, { prefix });
const hub = createHub(null, { store });
console.log(await hub.to("ann").emitWithAck("note", "work", { ttlMs: 3_600_000 }));
await hub.close();
await store.close();
