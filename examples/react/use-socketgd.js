import { useEffect, useState } from "react";
import { io } from "socket.io-client";
import { SocketGD } from "socketgd";
import { IndexedDBStore } from "socketgd/indexeddb";

/**
 * A SocketGD for as long as the component is mounted, or undefined on the first render. Its outbox is in IndexedDB
 * under `name`, so the next mount sends what this one left. Call it once per name, and share the result.
 */
export function useSocketGD(url, name) {
  const [current, setCurrent] = useState();

  useEffect(() => {
    const store = new IndexedDBStore();
    // Without forceNew, socket.io may give this mount a connection that another is closing.
    const gd = new SocketGD(io(url, { forceNew: true }), { store, name });
    setCurrent({ gd, url, name });
    return () => void gd.close().then(() => store.close());
  }, [url, name]);

  // The render in which the name changes must not get the last name's object.
  return current?.url === url && current.name === name ? current.gd : undefined;
}
