/** Seeded choices (mulberry32). It is far cheaper than fast-check's generators. */
export class Random {
  #state;

  /** `label` gives each user of one seed a sequence of its own. */
  constructor(seed, label = "") {
    this.#state = seed | 0;
    for (const character of label) this.#state = (this.fraction() * 2 ** 32) ^ character.charCodeAt(0);
  }

  fraction() {
    let bits = (this.#state = (this.#state + 0x6d2b79f5) | 0);
    bits = Math.imul(bits ^ (bits >>> 15), bits | 1);
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61);
    return ((bits ^ (bits >>> 14)) >>> 0) / 2 ** 32;
  }

  below(count) {
    return Math.floor(this.fraction() * count);
  }

  between(lowest, highest) {
    return lowest + this.below(highest - lowest + 1);
  }

  chance(probability) {
    return this.fraction() < probability;
  }

  pick(choices) {
    return choices[this.below(choices.length)];
  }
}
