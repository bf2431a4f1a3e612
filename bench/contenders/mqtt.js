import { Aedes } from "aedes";
import mqtt from "mqtt";
import { createWebSocketStream, WebSocketServer } from "ws";
import { startHttp } from "./sockets.js";

// The broker itself is the receiver, which spares MQTT the second hop to a subscriber.
export const mqttQos2 = {
  "MQTT QoS 2": {
    async serve({ receive }) {
      const broker = await Aedes.createBroker({ concurrency: 1000, maxInflightInbound: 65_535 });
      broker.on("publish", (packet, client) => client && receive(JSON.parse(packet.payload)));
      const { http, ...server } = await startHttp();
      const sockets = new WebSocketServer({ server: http, perMessageDeflate: false });
      sockets.on("connection", (socket) => broker.handle(createWebSocketStream(socket)));
      return server;
    },
    async connect({ port }) {
      const client = await mqtt.connectAsync(`ws://127.0.0.1:${port}`, { keepalive: 0 });
      return (data, done) => client.publish("message", JSON.stringify(data), { qos: 2 }, done);
    },
  },
};
