// The server side of the Vite and React examples: it tells a page about each note that it got from it.
import { Server } from "socket.io";
import { createHub } from "socketgd/server";

export function serveNotes(httpServer) {
  // Vite's own WebSocket shares this server.
  const io = new Server(httpServer, { destroyUpgrade: false });
  const hub = createHub(io);
  hub.on("peer", (peer) => {
    peer.handle("note", async (text) => {
      if (typeof text !== "string") throw Object.assign(new Error("A note is text."), { code: "BAD_NOTE" });
      await peer.enqueue("saved", text);
    });
  });
  return { io, hub };
}
