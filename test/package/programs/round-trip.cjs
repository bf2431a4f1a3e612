// Sends one message from a client to a hub and prints the reply.
// Its arguments are "import" or "require", and the one socket.io transport to use, if not both.
const { createServer } = require("node:http");

const load = process.argv[2] === "import" ? (name) => import(name) : async (name) => require(name);
const options = process.argv[3] ? { transports: [process.argv[3]] } : {};

async function main() {
  const [{ SocketGD }, { createHub }, { Server }, { io }] = await Promise.all(
    ["socketgd", "socketgd/server", "socket.io", "socket.io-client"].map(load),
  );
  const http = createServer();
  const server = new Server(http, options);
  const hub = createHub(server);
  hub.on("peer", (peer) => peer.handle("add", ([a, b]) => ({ sum: a + b, sameClass: peer instanceof SocketGD })));
  await new Promise((resolve) => http.listen(0, "127.0.0.1", resolve));

  const socket = io(`http://127.0.0.1:${http.address().port}`, options);
  const client = new SocketGD(socket);
  console.log(JSON.stringify(await client.emitWithAck("add", [2, 3])));

  await client.close();
  socket.disconnect();
  await hub.close();
  await server.close();
}

main();
