// The smallest client that a page would bundle: it has no store.
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";

const gd = new SocketGD(io());
gd.handle("saved", (text) => console.log(text));
gd.emit("note", "hello");
