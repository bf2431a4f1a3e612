/** The 1.x wire and its rules, written from their description. */
export class OldPeer {
  pending = [];
  nextId = 0;

  constructor(socket, lastAcked = -1) {
    this.lastAcked = lastAcked;
    if (socket) this.setSocket(socket);
  }

  setSocket(socket) {
    this.socket = socket;
    socket.on("reconnect", () => this.sendPending());
    socket.on("socketgd_ack", ({ id, data }) => {
      const acked = this.pending.find((message) => message.id === id);
      this.pending = this.pending.filter((message) => message.id > id);
      acked?.onAck?.(data);
    });
    this.sendPending();
  }

  send(text, onAck) {
    this.#add("message", `socketgd:${this.nextId}:${text}`, onAck);
  }

  emit(event, data, onAck) {
    this.#add(event, { socketgd: this.nextId, msg: data }, onAck);
  }

  /** Binds to the current socket only. */
  on(event, listener) {
    this.socket.on(event, (payload) => {
      const text = typeof payload === "string" && /^socketgd:([\d.]+):(.*)$/s.exec(payload);
      const [id, data] = text ? [Number(text[1]), text[2]] : [payload?.socketgd, payload?.msg];
      if (id === undefined) return listener(payload);
      if (id <= this.lastAcked) return;
      const ack = (reply) => {
        this.lastAcked = id;
        this.socket.emit("socketgd_ack", { id, data: reply });
        return id;
      };
      listener(data, ack, id);
    });
  }

  #add(event, payload, onAck) {
    this.pending.push({ id: this.nextId++, event, payload, onAck });
    this.socket?.emit(event, payload);
  }

  sendPending() {
    for (const { event, payload } of this.pending) this.socket.emit(event, payload);
  }
}
