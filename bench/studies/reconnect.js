import { once } from "node:events";
import { SocketGD } from "socketgd";
import { startProxy } from "../../test/support/proxy.js";
import { connectSocket } from "../contenders/sockets.js";
import { median } from "../statistics.js";
import { startRig, storeKinds } from "./rig.js";

const RECONNECTS = 30;

export async function reconnect(options) {
  const figures = {};
  for (const kind of storeKinds(options)) {
    for (const roundTripMs of [0, 50]) {
      const { hub, port, stop } = await startRig(kind, options, { identify: () => "peer" });
      const proxy = await startProxy(port);
      proxy.delay(roundTripMs / 2);
      const socket = await connectSocket(proxy.port, { reconnection: false });
      const gd = new SocketGD(socket);
      const timesMs = [];
      let connectedAt;
      socket.on("connect", () => (connectedAt = performance.now()));
      gd.handle("message", (timed) => void (timed && timesMs.push(performance.now() - connectedAt)));
      await hub.to("peer").emitWithAck("message", false);
      for (let nth = 0; nth < RECONNECTS; nth++) {
        proxy.cut();
        await once(socket, "disconnect");
        const acked = hub.to("peer").emitWithAck("message", true);
        socket.connect();
        await acked;
      }
      figures[`${kind}, ${roundTripMs ? `${roundTripMs} ms round trip` : "loopback"}, ms`] = median(timesMs);
      await Promise.all([gd.close(), stop(), proxy.close()]);
    }
  }
  return { title: "From the client's connect event to its first delivery from a hub", figures };
}
