// One node of the chat. With REDIS_URL set, start as many as you like, each with a PORT of its own.
import { readFileSync } from "node:fs";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { Server } from "socket.io";
import { RedisStore } from "socketgd/redis";
import { createHub } from "socketgd/server";

const { HOST = "127.0.0.1", PORT = "3000", REDIS_URL } = process.env;
const NAME = /^[\p{L}\p{N}]{1,20}$/u;
const MAX_TEXT_LENGTH = 1000;
const MAX_PEOPLE_SHOWN = 200;
const PEOPLE_EVERY_MS = 1000;

const read = (path) => readFileSync(new URL(path, import.meta.url));
const files = new Map([
  ["/", ["text/html", read("public/index.html")]],
  ["/style.css", ["text/css", read("public/style.css")]],
  ["/app.js", ["text/javascript", read("public/app.js")]],
  ["/view.js", ["text/javascript", read("public/view.js")]],
  [
    "/socketgd.js",
    ["text/javascript", readFileSync(createRequire(import.meta.url).resolve("socketgd/browser/socketgd.js"))],
  ],
]);

const http = createServer((request, response) => {
  const [type, body] = files.get(request.url.split("?")[0]) ?? [];
  if (!body) return response.writeHead(404).end();
  response.setHeader("content-security-policy", "default-src 'self'; img-src data:");
  response.writeHead(200, { "content-type": `${type}; charset=utf-8` }).end(body);
});

const io = new Server(http);
// With no store, the hub keeps everything in this process's memory.
const store = REDIS_URL ? new RedisStore(REDIS_URL, { prefix: "chat" }) : undefined;
const hub = createHub(io, {
  store,
  maxMessageBytes: 16_384,
  maxMessagesPerSecond: 20,
  identify(socket) {
    // This takes the page's word. A real app checks a token here, and throws if it is bad.
    const { user } = socket.handshake.auth;
    if (typeof user !== "string" || !NAME.test(user)) throw new Error("A name is 1 to 20 letters or digits.");
    return user;
  },
});

// Unlike a socket.io room, this one keeps its members while they are offline.
const lobby = hub.in("lobby");

// The code marks a rejection as meant. An error with no code is taken for a bug, and raises a warning here.
const rejection = (code, message) => Object.assign(new Error(message), { code });

async function say(from, message, key) {
  const { to, text } = message ?? {};
  if (typeof text !== "string" || !text.trim() || text.length > MAX_TEXT_LENGTH) {
    throw rejection("BAD_TEXT", `A message is 1 to ${MAX_TEXT_LENGTH} characters.`);
  }
  // If this node dies before its ack is stored, another posts the line again. The key lets pages drop the repeat.
  const line = { key, from, to, text };
  if (to === undefined) await lobby.except(from).enqueue("line", line);
  else if ((await lobby.members()).includes(to)) await hub.to(to).enqueue("line", line);
  else throw rejection("NO_SUCH_USER", "Nobody has logged in with that name yet.");
}

hub.on("peer", (peer) => {
  peer.join("lobby").catch(console.error);
  // One at a time, so that a user's messages keep their order.
  peer.handle("say", (message, { key }) => say(peer.name, message, key), { concurrency: 1 });
});

let isListing = false;

async function sendPeople() {
  if (isListing) return;
  isListing = true;
  try {
    const [everyone, online] = await Promise.all([lobby.members(), lobby.online().members()]);
    const people = [...new Set([...online.sort(), ...everyone.sort()])]
      .slice(0, MAX_PEOPLE_SHOWN)
      .map((name) => ({ name, isOnline: online.includes(name) }));
    // Plain socket.io, to this node's users: a list that is lost is soon replaced.
    for (const peer of hub.peers()) peer.socket()?.emit("people", people);
  } catch (error) {
    console.error(error);
  } finally {
    isListing = false;
  }
}

// These two events are about this node only, and a killed node raises none. The timer covers the other nodes.
hub.on("online", sendPeople);
hub.on("offline", sendPeople);
const timer = setInterval(sendPeople, PEOPLE_EVERY_MS);

for (const signal of ["SIGINT", "SIGTERM"]) {
  process.once(signal, async () => {
    clearInterval(timer);
    hub.off("offline", sendPeople);
    await hub.close();
    await io.close();
    await store?.close();
  });
}

http.listen(Number(PORT), HOST, () => console.log(`Open http://${HOST}:${http.address().port}`));
