// One order goes from a shop's connector to the backend, under one correlation id: with its receipts, the log of both
// sides, and the link between the shop's number and the backend's.
import assert from "node:assert/strict";
import { EventEmitter, once } from "node:events";
import { createServer } from "node:http";
import { json } from "node:stream/consumers";
import { Server } from "socket.io";
import { io as connect } from "socket.io-client";
import { SocketGD } from "socketgd";
import { ConnectorBackend, ConnectorController } from "socketgd/connector";
import { createEventLog, withInterchangeId } from "socketgd/event-log";
import { publishRecords, receiveRecords } from "socketgd/identities";
import { createReceipts } from "socketgd/receipts";
import { createHub } from "socketgd/server";

const FLOW = "order-0042";

async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${server.address().port}`;
}

// Stands in for a log service. It is down at first, so the records have to wait.
const trail = [];
let logServiceIsUp = false;
const logService = createServer(async (request, response) => {
  const record = await json(request);
  if (logServiceIsUp) trail.push({ side: request.url.slice(1), ...record });
  response.writeHead(logServiceIsUp ? 204 : 503).end();
});
const logUrl = await listen(logService);
const sinksFor = (side) => [
  {
    contract: "archeo",
    level: "standard",
    destination: { url: `${logUrl}/${side}` },
    limits: { maxRetryDelayMs: 500 },
  },
];

// The backend books an order at once, and gives its verdict only after a credit check.
const http = createServer();
const io = new Server(http);
const hub = createHub(io, { identify: () => "shop" });
const backend = new ConnectorBackend(hub);
const backendLog = createEventLog(backend, { sinks: sinksFor("backend") });
const backendReceipts = createReceipts(backend);
const awaitingCredit = [];
const books = receiveRecords(hub, {
  event: "order",
  integrationKey: "books",
  async create({ data }, { info }) {
    backendReceipts.defer(info.key);
    awaitingCredit.push(info.key);
    await backendLog.write({ message: `Booked ${data.quantity} x ${data.article} as B-7001` });
    return "B-7001";
  },
  update: () => assert.fail("The order is sent only once."),
});

// The connector publishes the shop's new orders whenever the backend asks it to sync.
const channel = new SocketGD(connect(await listen(http)));
const orders = publishRecords(channel, { event: "order", integrationKey: "books" });
let iri;
const unused = () => assert.fail("This shop has nothing to approve.");
const controller = new ConnectorController({
  channel,
  config: { blConfig: {} },
  connector: {
    ...{ getApproval: unused, approve: unused, reject: unused, downloadAttachment: unused },
    init() {},
    stop() {},
    async fetch() {
      iri = await orders.publish({
        dataAction: "CREATE",
        shapeName: "Order",
        dataId: { externalIdentities: [{ integrationKey: "shop", externalId: "0042" }] },
        data: { article: "kettle", quantity: 2 },
      });
      await orders.drained();
      return [];
    },
  },
});
const connectorLog = createEventLog(controller, { sinks: sinksFor("connector") });
const heard = new EventEmitter();
const receipts = createReceipts(controller, {
  events: { order: ["system", "application"] },
  log: connectorLog,
  onReceipt: ({ kind }) => heard.emit(kind),
});
await controller.start();

await withInterchangeId(FLOW, () => backend.sync("shop", { onBulk() {} }));
const [messageId] = awaitingCredit;
console.log(`status   ${(await receipts.status(messageId)).state}, while the credit check runs`);

await Promise.all([once(heard, "application"), backendReceipts.confirm(messageId, { credit: "good" })]);
const status = await receipts.status(messageId);
assert.equal(status.state, "processed");
for (const { kind, success, result, interchangeId } of status.receipts) {
  console.log(`receipt  ${kind}: ${JSON.stringify({ success, result, interchangeId })}`);
}

const links = await orders.links.identitiesOf(iri);
console.log(`link     ${links.map(({ integrationKey, externalId }) => `${integrationKey} ${externalId}`).join(" = ")}`);

await controller.stop();
logServiceIsUp = true;
await Promise.all([connectorLog.drained(), backendLog.drained()]);
console.log(`log      ${FLOW}, sent once the log service was back, without the connector's own traffic`);
for (const side of ["connector", "backend"]) {
  for (const record of trail) {
    if (record.side !== side || record.transactionId !== FLOW || record.transactionType.startsWith("connector:"))
      continue;
    console.log(`         ${side.padEnd(9)} ${record.status} ${record.description}`);
  }
}

for (const part of [orders, books, receipts, backendReceipts, channel, backend, hub, connectorLog, backendLog]) {
  await part.close();
}
await io.close();
logService.close();
