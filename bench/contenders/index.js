// A contender has `serve({ receive, connected, redisUrl, postgresUrl })`, which resolves with
// `{ port, wireBytes, drained? }` and calls `connected(send)` for each client, and `connect({ port, receive })`,
// which resolves with `send`. One that writes a row for each message also gives `countRows()`.
// Several nodes give `ports` instead. For rooms it also gives `sendToAll(data)`, and `joinAll()` if clients must join.
// `send(data, done)` calls `done` when the message is acknowledged.
import { keyTable } from "./key-table.js";
import { mqttQos2 } from "./mqtt.js";
import { prototypes } from "./prototype.js";
import { socketIo } from "./socket-io.js";
import { socketgd } from "./socketgd.js";

export const contenders = { ...socketIo, ...keyTable, ...mqttQos2, ...prototypes, ...socketgd };
