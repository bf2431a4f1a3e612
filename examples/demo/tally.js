/** Counts what became of messages that are numbered from 0 in the order they were sent. */
export class Tally {
  sent = 0;
  duplicated = 0;
  outOfOrder = 0;
  #seen = new Set();
  #highest = -1;

  nextNumber() {
    return this.sent++;
  }

  receive(number) {
    if (this.#seen.has(number)) this.duplicated++;
    else if (number < this.#highest) this.outOfOrder++;
    this.#seen.add(number);
    this.#highest = Math.max(this.#highest, number);
  }

  get delivered() {
    return this.#seen.size;
  }

  get lost() {
    return this.sent - this.delivered;
  }

  get flawless() {
    return this.lost + this.duplicated + this.outOfOrder === 0;
  }
}
