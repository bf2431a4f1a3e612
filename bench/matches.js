// What is compared with what. Messages go from client to server unless `down` is set.
const ACKS = { contender: "socket.io acks" };
const REDIS_ACKS = { contender: "socket.io acks, one Redis write each" };
const SOCKETGD = { contender: "socketgd" };
const WRAPPER = { contender: "bare wrapper" };
const ACKS_DOWN = { ...ACKS, label: "socket.io acks, server to client", down: true };

const binary = (title, binaryBytes, inFlight) => ({
  title,
  shared: { binaryBytes, inFlight },
  entries: [
    ACKS,
    SOCKETGD,
    ACKS_DOWN,
    { ...SOCKETGD, label: "socketgd, server to client", down: true, against: ACKS_DOWN.label },
  ],
});

export const matches = {
  throughput: {
    title: "1,000 in flight, 100-byte objects",
    shared: { inFlight: 1000 },
    entries: [
      ACKS,
      { contender: "socket.io retries" },
      { contender: "socket.io emitWithAck" },
      REDIS_ACKS,
      { contender: "MQTT QoS 2" },
      { ...SOCKETGD, label: "socketgd emit, client to server" },
      { ...SOCKETGD, label: "socketgd emit, server to client", down: true },
      { contender: "socketgd emitWithAck", label: "socketgd emitWithAck, with a reply" },
      { contender: "socketgd hub, Redis", label: "socketgd client to hub, Redis" },
      { contender: "socketgd hub, Redis", label: "socketgd hub to client, Redis", down: true },
      { contender: "socketgd, client on FileStore" },
      { contender: "bare prototype" },
      { contender: "bare prototype, one Redis call per frame" },
    ],
  },
  cold: {
    title: "1,000 in flight, from 0.8 s to 2 s after the start",
    isCold: true,
    shared: { inFlight: 1000 },
    entries: [ACKS, SOCKETGD],
  },
  lone: {
    title: "500 clients, lone calls with a reply",
    shared: { load: "lone", clients: 500 },
    entries: [
      { contender: "socket.io emitWithAck" },
      { contender: "bare wrapper, with a reply" },
      { contender: "socketgd hub, emitWithAck" },
    ],
  },
  room: {
    title: "A room of 500, one message at a time, counted for each member",
    shared: { load: "toRoom", clients: 500, down: true },
    entries: [ACKS, WRAPPER, { contender: "socketgd hub" }, { contender: "socketgd hub, two nodes on Redis" }],
  },
  latency: {
    title: "One in flight, median round trip",
    measure: "medianMs",
    shared: { load: "pingPong" },
    entries: [ACKS, WRAPPER, SOCKETGD, { contender: "socketgd hub, Redis" }],
  },
  clients: {
    title: "1,000 clients, one in flight each",
    shared: { clients: 1000, inFlight: 1 },
    entries: [
      ACKS,
      WRAPPER,
      { contender: "socketgd hub" },
      REDIS_ACKS,
      { contender: "socketgd hub, Redis", against: REDIS_ACKS.contender },
    ],
  },
  postgres: {
    title: "1,000 in flight, a hub on PostgreSQL",
    needsPostgres: true,
    shared: { inFlight: 1000 },
    entries: [ACKS, { contender: "socketgd hub, PostgreSQL", label: "socketgd client to hub, PostgreSQL" }],
  },
  transactional: {
    title: "1,000 in flight, a transaction and a reply for each",
    needsPostgres: true,
    shared: { inFlight: 1000 },
    entries: [
      { contender: "socket.io acks, a transaction with a key table" },
      { contender: "socketgd hub, transactional" },
    ],
  },
  "64kB": binary("64 kB binary, 64 in flight", 64_000, 64),
  "8MiB": binary("8 MiB binary, 2 in flight", 8 * 1024 * 1024, 2),
  p99: {
    title: "10,000 a second, 99th percentile",
    measure: "p99Ms",
    shared: { load: "fixedRate", perSecond: 10_000 },
    entries: [ACKS, SOCKETGD, { contender: "socketgd hub, Redis" }],
  },
  distance: {
    title: "50 ms round trip, 10,000 in flight",
    shared: { inFlight: 10_000, delayMs: 25 },
    entries: [ACKS, { contender: "socket.io retries", inFlight: 10 }, SOCKETGD],
  },
};
