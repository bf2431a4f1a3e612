/** For each code, what must have happened for a message to fail with it. No other code has a cause here. */
const CAUSES = {
  EXPIRED: (_world, { message }, at) => message.expiresAt <= at,
  ABORTED: (_world, { message }) => message.signal?.aborted,
  CLEARED: (world, copy) => world.wasCleared(copy),
  REJECTED: (_world, { message, deliveries }, _at, reason) =>
    message.plan.rejects && deliveries.some(({ answer }) => answer && reason.includes(answer)),
  PEER_EXPIRED: (world, { message, name }) => !message.isUpward && world.absences.mayHaveExpired(name, message.sentAt),
  PEER_REMOVED: (world, copy) => world.removals.mayDrop(copy),
  CLOSED: (world, copy) => copy.message.sender.closing && isLeftByClose(world, copy),
  IDENTITY_CHANGED: (_world, { message: { sender, client } }) => client?.store && sender.name !== client.identity,
  // Only a call on a peer object fails when the peer moves. One through `hub.to()` follows it.
  SUPERSEDED: (_world, { message }) => message.stay?.isDeposed,
  STORE_UNAVAILABLE: (_world, { message: { sender } }) =>
    sender.wasTurnedDown || (sender.closing && sender.metStoreFault),
  // `to()` and the other calls wait for room. Only a room's member and `emit` fail for the lack of it.
  // The store's answer can be on its way while the call is made.
  OUTBOX_FULL: ({ store, setting }, { message, name }) =>
    (setting.hub.maxMemoryBytes && !message.isUpward && message.sender.wasShortOfMemory()) ||
    (message.read ? store.history.of(name).lastFullAt + setting.storeMs >= message.sentAt : message.foundOutboxFull),
};

/** A hub that closes first stores what was sent before, if the store works and has room. Only replies are given up. */
function isLeftByClose({ store, setting, removals }, { message, name }) {
  const { isUpward, isAfterClose, sender, stay, plan, data } = message;
  if (
    isUpward ||
    isAfterClose ||
    sender.metStoreFault ||
    stay?.isDeposed ||
    removals.mayHaveHit(name, message.sentAt) ||
    setting.hub.maxPendingMessages ||
    setting.hub.maxMemoryBytes
  )
    return true;
  return (plan.call === "emitWithAck" || plan.withCallback) && store.history.hasWritten(name, data);
}

export function isJustified(world, code, copy, at, reason) {
  return Boolean(CAUSES[code]?.(world, copy, at, reason));
}
