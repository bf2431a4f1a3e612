// A 1.x client drops the ids that it has seen, and a removed name would start again from 0. So for `retentionMs` after
// any removal, new names start high for such a client. One row says so, and keeps nothing of who was removed.
import { pack } from "../../transport/hosting.js";
import type { HubNode } from "../node.js";

const TABLE = "turns";
const KEY = "removal";

export async function markRemoval(node: HubNode): Promise<void> {
  const { store, retentionMs } = node.settings;
  const mark = { key: KEY, value: pack(true), ttlMs: retentionMs < Infinity ? Math.ceil(retentionMs) : undefined };
  await node.persist(() => store.writeRows(TABLE, [mark]));
}

/** High ids do no harm, so they are the choice if the store cannot say. */
export async function mayFollowRemoval(node: HubNode): Promise<boolean> {
  try {
    return (await node.settings.store.getRows(TABLE, [KEY]))[0] !== undefined;
  } catch (cause) {
    node.storeFailed(cause);
    return true;
  }
}
