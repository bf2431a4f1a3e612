import { MemoryStore, SocketGD, SocketGDError } from "socketgd";

interface Events {
  add: (terms: number[], reply: (sum: number) => void) => void;
}

export async function add(): Promise<number | string> {
  const gd = new SocketGD<Events, Events>(undefined, { store: new MemoryStore(), name: "typed" });
  gd.handle("add", async (terms) => terms.reduce((sum, term) => sum + term, 0));
  // @ts-expect-error There is no such event.
  gd.emit("subtract", [2, 3]);
  // @ts-expect-error The payload has the wrong type.
  gd.emit("add", "2 + 3");
  // @ts-expect-error The reply is a number.
  const text: string = await gd.emitWithAck("add", [2, 3]);
  return gd.emitWithAck("add", [2, 3]).catch((error) => (error instanceof SocketGDError ? error.code : text));
}
