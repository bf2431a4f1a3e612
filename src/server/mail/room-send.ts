import { holderOfRoom, type MailMemory } from "./mail-memory.js";

/** What the letters of one send to a room have in common. Their one body is charged until the last has let it go. */
export class RoomSend {
  /** Set if the body is in the shared table. */
  bodyId: string | undefined = undefined;
  private users = 1;

  constructor(
    private readonly memory: MailMemory,
    private readonly room: string,
    private readonly bytes: number,
  ) {
    memory.change(holderOfRoom(room), bytes);
  }

  retain(): void {
    this.users++;
  }

  /** The sender counts as the first user. */
  release(): void {
    if (--this.users === 0) this.memory.change(holderOfRoom(this.room), -this.bytes);
  }
}
