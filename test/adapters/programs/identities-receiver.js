// Creates a record and then never answers, so that a test can kill it there.
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { FileStore } from "socketgd/file";
import { receiveRecords } from "socketgd/identities";

const [url, directory, when] = process.argv.slice(2);
const socket = io(url, { transports: ["websocket"], auth: { user: "erp" } });

receiveRecords(new SocketGD(socket, { store: new FileStore(directory) }), {
  integrationKey: "erp",
  leaseMs: 200,
  update() {},
  async create(_record, { link }) {
    if (when === "after link") await link("E-1");
    process.send("created");
    await new Promise(() => {});
  },
});
