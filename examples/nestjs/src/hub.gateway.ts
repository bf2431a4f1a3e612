import { Logger, type OnModuleDestroy } from "@nestjs/common";
import { WebSocketGateway, type OnGatewayInit } from "@nestjs/websockets";
import type { Server, Socket } from "socket.io";
import { createHub, type Hub } from "socketgd/server";
import { OrdersService } from "./orders.service.js";

/** Nest makes the socket.io server, and the hub serves its clients. */
@WebSocketGateway()
export class HubGateway implements OnGatewayInit<Server>, OnModuleDestroy {
  private readonly logger = new Logger(HubGateway.name);
  private hub?: Hub;

  constructor(private readonly orders: OrdersService) {}

  afterInit(io: Server): void {
    // This takes the client's word. A real server checks a token here, and throws if it is bad.
    this.hub = createHub(io, { identify: (socket: Socket) => socket.handshake.auth.user });
    this.hub.on("error", (error) => this.logger.error(error));
    this.hub.on("peer", (peer) => {
      peer.handle("order", (item: unknown) => this.orders.place(peer.name, item));
    });
  }

  /** The notice waits for a user who is offline. */
  async notify(user: string, text: string): Promise<void> {
    if (!this.hub) throw new Error("The gateway has not started yet.");
    await this.hub.to(user).enqueue("notice", text);
  }

  // Nest calls this before it closes the sockets, so running handlers can still send their acks.
  async onModuleDestroy(): Promise<void> {
    await this.hub?.close();
    this.logger.log("The hub has closed.");
  }
}
