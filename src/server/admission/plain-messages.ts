import { isReserved, sizeOfParsed, type SocketLink } from "../../transport/hosting.js";

const MAX_EVENT_NAMES = 100;

type Spy = (event: unknown) => void;

interface ServerSocket {
  listenerCount?(event: string): number;
  use?(middleware: (packet: unknown[], next: () => void) => void): unknown;
}

/** socket.io 2.5 has no catch-all listener and cannot remove middleware, so each of its sockets gets one for good. */
const spies = new WeakMap<object, Spy | undefined>();

function spyOn(socket: SocketLink["socket"] & ServerSocket, spy: Spy): () => void {
  if (socket.onAny) {
    socket.onAny(spy);
    return () => socket.offAny?.(spy);
  }
  if (!spies.has(socket)) socket.use?.(([event], next) => (spies.get(socket)?.(event), next()));
  spies.set(socket, spy);
  return () => spies.set(socket, undefined);
}

/** Plain socket.io messages that came before their peer could listen. */
export class PlainMessages {
  messages: [event: string, args: unknown[]][] = [];
  bytes = 0;
  /** Ends the listening for further event names. */
  readonly stop: () => void;

  /** A name that is listened for takes memory too, so none is added unless `isHolding`. */
  constructor(link: SocketLink, isHolding: () => boolean) {
    const socket: SocketLink["socket"] & ServerSocket = link.socket;
    let names = 0;
    this.stop = spyOn(socket, (event) => {
      // What the application hears on the socket itself is not lost.
      if (typeof event !== "string" || isReserved(event) || socket.listenerCount?.(event)) return;
      if (isHolding() && names++ < MAX_EVENT_NAMES) link.listen(event);
    });
  }

  /** False if there is no room for it. */
  add(event: string, args: unknown[], maxBytes: number): boolean {
    const bytes = this.bytes + sizeOfParsed([event, ...args.filter((arg) => typeof arg !== "function")]) + 100;
    if (bytes > maxBytes) return false;
    this.bytes = bytes;
    this.messages.push([event, args]);
    return true;
  }
}
