import "reflect-metadata";
import { Module } from "@nestjs/common";
import { NestFactory } from "@nestjs/core";
import { HubGateway } from "./hub.gateway.js";
import { NoticesController } from "./notices.controller.js";
import { OrdersService } from "./orders.service.js";

@Module({ controllers: [NoticesController], providers: [HubGateway, OrdersService] })
class AppModule {}

const app = await NestFactory.create(AppModule);
// Without this, a signal ends the process before the hub has closed.
app.enableShutdownHooks();
await app.listen(process.env.PORT ?? 3000, "127.0.0.1");
console.log(`Listening on ${await app.getUrl()}`);
