// Draws one lane. Text only ever goes in through textContent.
const TILES_PER_ROW = 12;
const TILE_ROWS = 5;
const RECENT_MESSAGES = 3;
const MAX_PACKETS = 40;
const LABELS = { unconfirmed: "arrived, no ack", refused: "not accepted" };

export const prefersStillness = matchMedia("(prefers-reduced-motion: reduce)");

/** Leaves an unchanged node alone, so that a selection stays and a screen reader does not repeat it. */
export function setText(element, text) {
  if (element.textContent !== String(text)) element.textContent = text;
}

function append(parent, tag, className = "") {
  return parent.appendChild(Object.assign(document.createElement(tag), { className }));
}

export class LaneView {
  #lane;
  #root;
  #tiles;
  #rows;
  #latencyMs;
  #connected = false;

  constructor(lane, latencyMs) {
    this.#lane = lane;
    this.#latencyMs = latencyMs;
    this.#root = document.getElementById(lane);
    this.#root.append(document.getElementById("lane").content.cloneNode(true));
    this.#tiles = Array.from({ length: TILES_PER_ROW * TILE_ROWS }, () => append(this.#find(".tiles"), "span", "tile"));
    this.#rows = Array.from({ length: RECENT_MESSAGES }, () => {
      const row = append(this.#find(".recent"), "li");
      return [append(row, "span", "number"), append(row, "bdi", "text"), append(row, "span", "status")];
    });
  }

  showConnected(connected) {
    this.#connected = connected;
    this.#root.dataset.connected = connected;
    setText(this.#find(".connection"), connected ? "Connected" : "Reconnecting");
    if (connected) return;
    for (const packet of this.#find(".wire").children) {
      packet.getAnimations()[0]?.pause();
      packet.animate({ translate: "0 24px", opacity: 0 }, 400).onfinish = () => packet.remove();
    }
  }

  /** Sends a dot along the wire: a "message" to the server, or an "ack" back. */
  fly(kind) {
    const wire = this.#find(".wire");
    if (prefersStillness.matches || !this.#connected || wire.childElementCount >= MAX_PACKETS) return;
    const packet = append(wire, "span", `packet ${kind}`);
    const timing = { duration: this.#latencyMs, direction: kind === "ack" ? "reverse" : "normal" };
    packet.animate({ left: ["0%", "100%"] }, timing).onfinish = () => packet.remove();
  }

  draw(run) {
    const totals = run.totals(this.#lane);
    for (const element of this.#root.querySelectorAll("[data-count]")) {
      const count = totals[element.dataset.count];
      setText(element, count);
      element.parentElement.classList.toggle("some", count > 0);
    }

    // Whole rows scroll away, so that a message keeps its column.
    const first = Math.max(0, Math.ceil(run.messages.length / TILES_PER_ROW) - TILE_ROWS) * TILES_PER_ROW;
    for (const [index, tile] of this.#tiles.entries()) {
      const message = run.messages[first + index];
      tile.dataset.status = message ? run.status(this.#lane, message) : "";
      tile.title = message ? `${message.number}. ${message.text}` : "";
    }

    for (const [index, [number, text, status]] of this.#rows.entries()) {
      const message = run.messages.at(-1 - index);
      if (!message) break;
      status.dataset.status = run.status(this.#lane, message);
      setText(number, message.number);
      setText(text, (text.title = message.text));
      setText(status, LABELS[status.dataset.status] ?? status.dataset.status);
    }
  }

  #find(selector) {
    return this.#root.querySelector(selector);
  }
}
