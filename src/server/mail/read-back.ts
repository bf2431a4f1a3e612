import { decodeMessages, type Mail } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";
import { NO_BODY, type Letter } from "./letter.js";
import type { SharedBodies } from "./shared-bodies.js";

/** Fetches the body of a stored letter again, since the report of its withdrawal carries the payload. */
export class ReadBack {
  /** For a store without `peekMail`: letters that expire together share one read of their mailbox. */
  private readonly peeks = new Map<string, Promise<Map<string, Mail>>>();

  constructor(
    private readonly node: HubNode,
    private readonly bodies: Pick<SharedBodies, "resolve">,
  ) {}

  /** False if the mail is gone or cannot be read. It must then stay, for the peer's owner to report. */
  async restore(letter: Letter): Promise<boolean> {
    if (letter.body !== NO_BODY) return true;
    try {
      const stored = letter.mailId !== undefined && (await this.find(letter.name, letter.mailId));
      const mail = stored && (await this.bodies.resolve(stored));
      if (!mail || mail.isLost) return false;
      letter.body = decodeMessages(mail.bytes).messages[0].body;
      return true;
    } catch (cause) {
      this.node.storeFailed(cause);
      return false;
    }
  }

  private async find(name: string, id: string): Promise<Mail | undefined> {
    const { store } = this.node.settings;
    try {
      if (store.peekMail) return await store.peekMail(name, id);
    } catch (cause) {
      // A wrapper that forwards every method seems to have this one even if its store does not.
      if (!(cause instanceof TypeError)) throw cause;
    }
    // A read that is under way may have begun before this mail was appended.
    const found = (await this.peeks.get(name))?.get(id);
    return found ?? (await (this.peeks.get(name) ?? this.peek(name))).get(id);
  }

  private peek(name: string): Promise<Map<string, Mail>> {
    const read = async (): Promise<Map<string, Mail>> => {
      const { mail } = await this.node.settings.store.peek(name);
      return new Map(mail.map((piece) => [piece.id, piece]));
    };
    const reading = read().finally(() => this.peeks.delete(name));
    this.peeks.set(name, reading);
    return reading;
  }
}
