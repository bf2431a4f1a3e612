import { createHash } from "node:crypto";
import { guarded, listenerFailure, type Identity } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";

/** Shows who a client is without giving away its right to resume. */
export function hashOf(clientId: string): string {
  return createHash("sha256").update(clientId).digest("base64url").slice(0, 22);
}

/**
 * What a client is told of the name that `identify` gave it, so that it can notice a change of user. Its `clientId` is
 * left out, because the tabs of one user differ in just that, and send each other's messages.
 */
export function identityOf(node: HubNode, name: string, clientId: string | undefined): Identity | undefined {
  const { identify, isGuest } = node.settings;
  if (!identify || clientId === undefined) return undefined;
  let guest = false;
  guarded(
    () => (guest = isGuest?.(name) === true),
    (cause) => node.raise("error", listenerFailure("isGuest", cause), name),
  );
  return [hashOf(name.replaceAll(clientId, "")), guest];
}
