import { APPEND_MEMORY_MS, encodeMessages, type Fifo, type Mail } from "../../transport/hosting.js";
import { REFERRING_MS } from "./body-table.js";
import { APPENDING, ENDED, QUEUED, type Letter } from "./letter.js";
import { bodyWithoutPayload, createdAtOf, encodeReference, sharingMailId } from "./reference.js";

const MAX_MAIL_BYTES = 32_768;
const MAX_MAIL_LETTERS = 512;
const MAX_APPEND_BYTES = 1024 * 1024;

interface Piece {
  id: string;
  readonly letters: Letter[];
  readonly aborted?: string[];
}

/** What one append holds. It is encoded afresh for each attempt, so that waiting for a retry keeps no copy. */
export class PendingAppend {
  readonly letters: Letter[] = [];
  /** When an attempt failed without saying whether it was applied. */
  inDoubtSince: number | undefined;
  private bytes = 0;
  private readonly pieces: Piece[] = [];

  constructor(
    readonly sequence: number,
    private readonly nextMailId: () => string,
  ) {}

  addAborts(keys: string[]): void {
    this.pieces.push({ id: this.nextMailId(), letters: [], aborted: keys });
  }

  addLetters(queue: Fifo<Letter>, maxLetters: number, now: number): void {
    let piece: Piece | undefined;
    let pieceBytes = 0;
    while (this.bytes < MAX_APPEND_BYTES && this.letters.length < maxLetters) {
      const letter = queue.shift();
      if (!letter) return;
      if (letter.stage !== QUEUED) continue;
      const size = letter.body.length;
      const alone = letter.stopDeadline !== undefined || letter.bodyId !== undefined;
      if (!piece || alone || pieceBytes + size > MAX_MAIL_BYTES || piece.letters.length >= MAX_MAIL_LETTERS) {
        this.pieces.push((piece = { id: this.nextMailId(), letters: [] }));
        pieceBytes = 0;
      }
      letter.stage = APPENDING;
      letter.acceptedAt = now;
      this.letters.push(letter);
      piece.letters.push(letter);
      this.bytes += size;
      pieceBytes += size;
      if (!alone) continue;
      if (letter.bodyId) piece.id = sharingMailId(piece.id, letter.bodyId);
      letter.mailId = piece.id;
      piece = undefined;
    }
  }

  /** How much of their bodies an attempt copies. */
  copiedBytes(now: number): number {
    return this.letters.reduce((sum, letter) => sum + (mayRefer(letter, now) ? 0 : letter.body.length), 0);
  }

  /** Letters that have ended are left out. Whichever attempt the store applies, it holds all the others. */
  encode(now: number): Mail[] {
    if (this.inDoubtSince !== undefined && now - this.inDoubtSince > APPEND_MEMORY_MS / 2) this.markAsRepeat(now);
    const mail: Mail[] = [];
    for (const { id, letters, aborted } of this.pieces) {
      const open = letters.filter((letter) => letter.stage !== ENDED);
      if (open.length === 0 && !aborted) continue;
      const reference = open.length === 1 ? referenceTo(open[0], now) : undefined;
      mail.push(reference ?? { id, messages: open.length, bytes: encodeMessages(open, aborted) });
    }
    return mail;
  }

  /** The store will soon no longer recognise a repeat, so the letters may come to be in the mailbox twice. */
  private markAsRepeat(now: number): void {
    this.inDoubtSince = now;
    for (const piece of this.pieces) piece.id = this.nextMailId();
    for (const letter of this.letters) {
      letter.redelivered = true;
      letter.mailId = undefined;
    }
  }
}

/** A sweep may free an old body that no mail refers to yet, so a letter that is held up for long carries a copy. */
function mayRefer({ bodyId }: Letter, now: number): boolean {
  return bodyId !== undefined && now - createdAtOf(bodyId) <= REFERRING_MS;
}

function referenceTo(letter: Letter, now: number): Mail | undefined {
  const { bodyId, mailId, size } = letter;
  if (!bodyId || !mailId || !mayRefer(letter, now)) return undefined;
  const outline = encodeMessages([{ ...letter, body: bodyWithoutPayload(letter.event) }]);
  return { id: mailId, messages: 1, bytes: encodeReference(bodyId, outline), size };
}
