import type { Cluster, Redis } from "ioredis";

export type Client = Redis | Cluster;

const SLOT_COUNT = 16_384;

export function isCluster(client: Client): client is Cluster {
  return client.isCluster;
}

export function mastersOf(client: Client): Redis[] {
  return isCluster(client) ? client.nodes("master") : [client];
}

/** The database that the client means to use. Its connection is on another if Redis refused the SELECT. */
export function databaseOf(client: Client): number {
  return isCluster(client) ? 0 : (client.condition?.select ?? client.options.db) || 0;
}

/** Starts a client that is not trying to connect. A failure comes as an event too, and is dealt with there. */
export function wake(client: Client): void {
  client.connect().catch(() => undefined);
}

export function addressOf(node: Redis): string {
  return `${node.options.host}:${node.options.port}`;
}

/** The master that the client now believes to hold the key. */
export function masterFor(client: Client, key: string): Redis | undefined {
  if (!isCluster(client)) return client;
  const address = client.slots[slotOf(key)]?.[0];
  return client.nodes("master").find((node) => addressOf(node) === address);
}

export function refreshSlots(client: Client): void {
  if (isCluster(client) && client.status === "ready") client.refreshSlotsCache();
}

/** Closes a client of the store's own at once, even if the other end has gone silent. */
export function hangUp(client: Client): void {
  const nodes = isCluster(client) ? client.nodes() : [client];
  if (client.status !== "end") client.disconnect();
  for (const node of nodes) (node.stream as Redis["stream"] | undefined)?.destroy();
}

/** CRC-16/XMODEM of the key, or of its hash tag, as the Cluster specification defines. ioredis does not export it. */
function slotOf(key: string): number {
  const open = key.indexOf("{");
  const close = open < 0 ? -1 : key.indexOf("}", open);
  let crc = 0;
  for (const byte of Buffer.from(close > open + 1 ? key.slice(open + 1, close) : key)) {
    crc ^= byte << 8;
    for (let bit = 0; bit < 8; bit++) crc = (crc & 0x8000 ? (crc << 1) ^ 0x1021 : crc << 1) & 0xffff;
  }
  return crc % SLOT_COUNT;
}
