// The two senders. Each has a connection of its own over the same link, and notes its progress in the run.
import { isHeld } from "./run.js";

const DATABASE = "socketgd-playground";

function connect(url, view) {
  const options = { transports: ["websocket"], forceNew: true, reconnectionDelay: 200, reconnectionDelayMax: 400 };
  return io(url, options)
    .on("connect", () => view.showConnected(true))
    .on("disconnect", () => view.showConnected(false));
}

const heldBy = (lane, run) => run.messages.filter((message) => isHeld(message[lane]));

export function openPlainLane(url, run, view) {
  const mark = (note, state) => run.mark("plain", note.number, state);
  // socket.io's buffer went with the last page.
  for (const message of heldBy("plain", run)) mark(message, "dropped");

  const socket = connect(`${url}/plain`, view);
  socket.onAnyOutgoing((_event, note) => {
    mark(note, "sent");
    view.fly("message");
  });

  return async function send(note) {
    do {
      mark(note, "queued");
      try {
        await socket.emitWithAck("note", note);
        return mark(note, "acked");
      } catch {
        // The connection closed, and nothing says whether the message arrived.
        mark(note, "dropped");
      }
    } while (run.settings.resend);
  };
}

export function openSocketGDLane(url, run, view, showProblem) {
  const mark = (note, state) => run.mark("socketgd", note.number, state);
  // The store's own opening waits behind this.
  if (run.isNew) indexedDB.deleteDatabase(DATABASE);

  const gd = new SocketGD(connect(`${url}/socketgd`, view), {
    store: new SocketGD.IndexedDBStore(DATABASE),
    protocol: 2,
  });
  gd.events.on("error", (error) => showProblem(error.message));
  gd.on("disconnect", () => {
    for (const message of heldBy("socketgd", run)) mark(message, "queued");
  });
  gd.observe({
    transmitted({ data }) {
      mark(data, "sent");
      view.fly("message");
    },
    settled: ({ data }, { error }) => mark(data, error ? "dropped" : "acked"),
  });

  // Nothing is taken on trust: what an empty outbox has not settled is no longer held.
  const inherited = heldBy("socketgd", run);
  for (const message of inherited) mark(message, "queued");
  void gd.drained().then(() => {
    for (const message of inherited.filter((each) => isHeld(each.socketgd))) {
      mark(message, message.socketgd.accepted ? "dropped" : "refused");
    }
  });

  /** Resolves once the message is in IndexedDB. */
  return async function send(note) {
    try {
      await gd.enqueue("note", note);
      run.messages[note.number - 1].socketgd.accepted = true;
    } catch (error) {
      mark(note, "refused");
      showProblem(error.message);
    }
  };
}
