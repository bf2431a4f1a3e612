import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { IndexedDBStore } from "socketgd/indexeddb";

const [form, status, list] = ["form", "[role=status]", "ul"].map((selector) => document.querySelector(selector));
const gd = new SocketGD(io(), { store: new IndexedDBStore(), name: "notes" });

gd.handle("saved", (text) => {
  list.appendChild(document.createElement("li")).textContent = text;
});

form.addEventListener("submit", async (event) => {
  event.preventDefault();
  const text = new FormData(form).get("text");
  try {
    await gd.enqueue("note", text);
    status.textContent = `Queued: ${text}`;
    form.reset();
  } catch (error) {
    status.textContent = error.message;
  }
});
