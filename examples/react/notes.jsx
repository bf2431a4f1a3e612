import { useEffect, useState } from "react";
import { useSocketGD } from "./use-socketgd.js";

export function Notes({ user }) {
  const gd = useSocketGD("/", `notes:${user}`);
  const [saved, setSaved] = useState([]);
  const [status, setStatus] = useState("");

  useEffect(() => {
    if (!gd) return;
    gd.handle("saved", (text, { key }) => setSaved((notes) => [...notes, { key, text }]));
    // From here on a message is held, unacked, for the next handler.
    return () => void gd.off("saved");
  }, [gd]);

  async function send(form) {
    try {
      await gd.enqueue("note", form.get("text"));
      setStatus(`Queued: ${form.get("text")}`);
    } catch (error) {
      setStatus(error.message);
    }
  }

  return (
    <form action={send}>
      <input name="text" aria-label="Note" required />
      <button disabled={!gd}>Send</button>
      <p role="status">{status}</p>
      <ul aria-label="Saved by the server">
        {saved.map(({ key, text }) => (
          <li key={key}>{text}</li>
        ))}
      </ul>
    </form>
  );
}
