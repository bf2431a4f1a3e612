/** A SyncHive event code ends in its level: N for information, W for a warning, E for a final error. */
export const EVENT_CODES = {
  "1000N": "Data saved",
  "1000W": "Could not save data",
  "1001E": "Data rejected by external system",
  "1001W": "Key data is missing",
  "1002E": "Key data is missing",
  "1003E": "Duplicate data ID",
  "1004E": "Invalid message",
  "1004W": "Invalid message",
  "1005E": "Data is missing",
  "2000N": "Message created",
  "2001E": "Bad data received from external system",
  "2002E": "Message transformation failed",
  "3000N": "Message filtered",
  "3001N": "Message skipped",
  "3002E": "Invalid filter",
  "4000N": "Authenticated with SyncHive",
  "4001N": "Authenticated with external system",
  "4002E": "Could not reach SyncHive",
  "4003W": "Could not reach external system",
  "4003E": "Could not reach external system",
  "4004E": "Authentication to SyncHive failed",
  "4004W": "Rate Limit Exceeded",
  "4005E": "Authentication to external system failed",
  "5000N": "Message sent",
  "5001N": "Message received",
  "5002E": "SyncHive rejected the message",
  "5003E": "Data rejected by external system",
  "5003N": "Data polled",
  "5004N": "Data received",
  "5005N": "Data sent",
  "5006W": "Unauthorized",
  "5006E": "Unauthorized",
  "5007W": "Connector unavailable",
  "5007E": "Connector unavailable",
  "5008W": "Platform unavailable",
  "5008E": "Platform unavailable",
  "0000E": "Error",
  "0000W": "Warning",
} as const;

export const CONNECTOR_STAGES = [
  "INBOUND_1",
  "INBOUND_2",
  "INBOUND_3",
  "OUTBOUND_2",
  "OUTBOUND_3",
  "OUTBOUND_4",
] as const;

/** Only the platform itself may log these. */
export const PLATFORM_STAGES = ["INBOUND_4", "INBOUND_5", "OUTBOUND_1", "OUTBOUND_5"] as const;

export const OUTCOMES = [
  "WAITING",
  "FILTERED",
  "RETRYING",
  "FAILED",
  "MESSAGE_STORED",
  "MESSAGE_DELIVERED",
  "PROCESSING",
] as const;

export type EventCode = keyof typeof EVENT_CODES;
export type ConnectorStage = (typeof CONNECTOR_STAGES)[number];
export type LifeCycleStage = ConnectorStage | (typeof PLATFORM_STAGES)[number];
export type Outcome = (typeof OUTCOMES)[number];
