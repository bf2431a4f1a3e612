// All that the page does with socketgd. view.js draws it.
import * as view from "./view.js";

const MAX_HISTORY_LINES = 200;
const MAX_UNSENT = 100;

// In sessionStorage, so that each tab can be another user.
const loggedIn = sessionStorage.getItem("user");
if (loggedIn) chatAs(loggedIn);
else view.askForName(chatAs);

function chatAs(user) {
  sessionStorage.setItem("user", user);

  // WebSocket alone needs no sticky routing in front of the nodes.
  const socket = io({ transports: ["websocket"], auth: { user } });
  // The store keeps unsent and failed messages over a reload. Each user gets a database of their own.
  const store = new SocketGD.IndexedDBStore(`outbox of ${user}`);
  const gd = new SocketGD(socket, { store, name: user });

  // socketgd forgets a message once it is delivered, so the history is the page's to keep.
  const historyKey = `history of ${user}`;
  const readHistory = () => JSON.parse(localStorage.getItem(historyKey)) ?? [];

  function remember(line) {
    const history = readHistory();
    if (history.some(({ key, from }) => key === line.key && from === line.from)) return;
    localStorage.setItem(historyKey, JSON.stringify([...history, line].slice(-MAX_HISTORY_LINES)));
    view.addLine(line, MAX_HISTORY_LINES);
  }

  async function listUnsent() {
    const pending = await gd.pending({ limit: MAX_UNSENT });
    const failed = await gd.deadLetters.list({ limit: MAX_UNSENT });
    view.showUnsent([
      ...failed.map(({ id, data, reason }) => ({
        ...data,
        id,
        reason: reason.replace('The receiver rejected "say": ', ""),
        retry: () => gd.deadLetters.resend(id).then(showUnsent, view.showProblem),
        discard: () => gd.deadLetters.remove(id).then(showUnsent, view.showProblem),
      })),
      ...pending.map(({ key, data }) => ({ ...data, id: key })),
    ]);
  }

  function showUnsent() {
    listUnsent().catch((error) => {
      // After a logout, or once another tab has taken over, there is no list to show.
      if (error.code !== "CLOSED" && error.code !== "SUPERSEDED") view.showProblem(error);
    });
  }

  async function send(message) {
    if ((await countUnsent()) >= MAX_UNSENT) throw new Error(`${MAX_UNSENT} messages are unsent already.`);
    // Resolves once the message is stored, online or not. From then on it survives a reload.
    await gd.enqueue("say", message);
  }

  const countUnsent = async () => gd.stats().pending + (await gd.deadLetters.count());

  // erase() leaves open tabs alone, so each of the user's tabs has to log out.
  const tabs = new BroadcastChannel(`logout of ${user}`);
  tabs.onmessage = () => forgetUser().catch(view.showProblem);

  async function logOut() {
    if ((await countUnsent()) > 0 && !confirm("Log out, and delete your unsent messages?")) return;
    tabs.postMessage(null);
    await forgetUser();
  }

  async function forgetUser() {
    await gd.erase();
    // The messages are gone now. The user's name is still in the database and in sessionStorage.
    store.close();
    await deleteDatabase(store.database);
    localStorage.removeItem(historyKey);
    sessionStorage.clear();
    location.reload();
  }

  // Returning acks the line, so it is saved first.
  gd.handle("line", remember);
  gd.observe({
    settled({ key, data }, { error }) {
      if (error) return;
      remember({ key, from: user, ...data });
      showUnsent();
    },
    // The store has changed: a message was added, perhaps one that a closed tab left.
    committed: showUnsent,
  });
  gd.events.on("undeliverable", showUnsent);
  gd.events.on("error", view.showProblem);
  gd.events.on("superseded", view.showDisplaced);

  socket.on("people", view.showPeople);
  socket.on("connect", () => view.showConnection(true));
  socket.on("connect_error", () => view.showConnection(false));
  socket.on("disconnect", () => view.showConnection(false));

  view.openChat(user, { send, logOut });
  for (const line of readHistory()) view.addLine(line, MAX_HISTORY_LINES);
  showUnsent();
}

function deleteDatabase(name) {
  return new Promise((resolve, reject) => {
    const request = indexedDB.deleteDatabase(name);
    request.onsuccess = resolve;
    request.onerror = () => reject(request.error);
  });
}
