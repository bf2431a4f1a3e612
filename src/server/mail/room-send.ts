import { observedBody, type ObservedMessage } from "../../transport/hosting.js";
import { holderOfRoom, type MailMemory } from "./mail-memory.js";

/** What the letters of one send to a room have in common. Their one body is charged until the last has let it go. */
export class RoomSend {
  /** Set if the body is in the shared table. */
  bodyId: string | undefined = undefined;
  private users = 1;
  private view: ObservedMessage | undefined;

  constructor(
    private readonly memory: MailMemory,
    private readonly room: string,
    private readonly body: Uint8Array,
  ) {
    memory.change(holderOfRoom(room), body.length);
  }

  /** The payload is decoded once, since thousands of letters can be reported in one turn. */
  viewFor(key: string, name: string): ObservedMessage {
    return { ...(this.view ??= observedBody(this.body, key, name)), key, name };
  }

  retain(): void {
    this.users++;
  }

  /** The sender counts as the first user. */
  release(): void {
    if (--this.users === 0) this.memory.change(holderOfRoom(this.room), -this.body.length);
  }
}
