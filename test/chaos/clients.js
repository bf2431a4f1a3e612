// The clients of a chaos run. They share a few proxies, which send each new link to any node.
import { randomInt } from "node:crypto";
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { startProxy } from "../support/proxy.js";

const PROXIES = 5;

const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

export function watch(events, problems) {
  for (const kind of ["reset", "superseded", "error"]) {
    events.on(kind, ({ code, message }) => code === "STORE_UNAVAILABLE" || problems.push(`${kind}: ${message}`));
  }
}

export async function startClients(count, ports, problems) {
  const proxies = await Promise.all(times(PROXIES, () => startProxy(() => ports[randomInt(ports.length)])));
  const clients = times(count, (index) => {
    const name = `client-${index}`;
    const options = { transports: ["websocket"], forceNew: true, reconnectionDelay: 20, reconnectionDelayMax: 200 };
    const proxy = proxies[index % PROXIES];
    const gd = new SocketGD(io(proxy.url, { ...options, auth: { user: name } }));
    watch(gd.events, problems);
    return { name, gd, proxy };
  });
  return {
    clients,
    cuts: () => proxies.reduce((sum, proxy) => sum + proxy.cuts, 0),
    async closeClients() {
      await Promise.all(clients.map(({ gd }) => gd.close()));
      await Promise.all(proxies.map((proxy) => proxy.close()));
    },
  };
}
