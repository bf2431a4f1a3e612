import { BadRequestException, Body, Controller, HttpCode, HttpStatus, Param, Post } from "@nestjs/common";
import { HubGateway } from "./hub.gateway.js";

@Controller("users/:user/notices")
export class NoticesController {
  constructor(private readonly gateway: HubGateway) {}

  @Post()
  @HttpCode(HttpStatus.ACCEPTED)
  async send(@Param("user") user: string, @Body("text") text: unknown): Promise<void> {
    if (typeof text !== "string") throw new BadRequestException('Send JSON like {"text": "Hello"}.');
    await this.gateway.notify(user, text);
  }
}
