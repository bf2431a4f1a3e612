/** As much of an AbortSignal as socketgd uses. Node's own is slow to make, and to collect. */
export class Signal {
  aborted = false;
  reason = undefined;
  #listeners = new Set();

  addEventListener(_event, listener) {
    this.#listeners.add(listener);
  }

  removeEventListener(_event, listener) {
    this.#listeners.delete(listener);
  }

  abort(reason) {
    Object.assign(this, { aborted: true, reason });
    for (const listener of this.#listeners) listener();
  }
}
