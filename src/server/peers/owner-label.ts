// The label under which a node claims a name. Operators read it, and other nodes read from it whom the claim was for.
import { hostname } from "node:os";
import type { Client } from "../admission/admission.js";
import { hashOf } from "../admission/identity.js";
import type { HubNode } from "../node.js";

const PREFIX = "hub ";
const V1_CLIENT = "1.x";
const SILENT_CLIENT = "silent";
const NO_CLIENT = "none";
/** Nodes from before requests lack this. */
const TAKES_REQUESTS = " with requests ";

function describe({ clientId, silent }: Client): string {
  if (silent) return SILENT_CLIENT;
  return clientId === undefined ? V1_CLIENT : hashOf(clientId);
}

/** Without a client, the claim is only for expiring the name. */
export function ownerLabel({ id, settings }: HubNode, client?: Client): string {
  const [since, whom] = client ? [client.since, describe(client)] : [settings.clock.now(), NO_CLIENT];
  return `${PREFIX}${id} on ${hostname()} process ${process.pid}${TAKES_REQUESTS}since ${since} client ${whom}`;
}

/** Undefined if the owner is no hub. */
export function hubIn(label: string | undefined): string | undefined {
  return label?.startsWith(PREFIX) ? label.slice(PREFIX.length).split(" ")[0] : undefined;
}

export function takesRequests(label: string): boolean {
  return label.includes(TAKES_REQUESTS);
}

/** Whether a hub claimed the name for a socket. */
export function isForClient(label: string | undefined): label is string {
  return label !== undefined && label.startsWith(PREFIX) && !label.endsWith(` ${NO_CLIENT}`);
}

/** Whether the claim was for another client, which is newer than this one or more surely a socketgd client. */
export function outranks(label: string | undefined, client: Client): boolean {
  const isFor = (whom: string): boolean => label?.endsWith(` ${whom}`) === true;
  if (label === undefined || isFor(NO_CLIENT) || (client.clientId !== undefined && isFor(describe(client))))
    return false;
  const isOlder = Number(/ since (\d+) /.exec(label)?.[1]) < client.since;
  return client.silent || !(isFor(SILENT_CLIENT) || isOlder);
}
