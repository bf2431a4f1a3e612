// What the simulated programs do with socketgd, on a client and on a hub alike.
import { Signal } from "./signal.js";

export const EVENT = "work";

/** Makes the call that the message's plan names on a client, a peer or an address, and tells the ledger its end. */
export function send(world, target, message, isInStore) {
  const { ledger, memberships } = world;
  const { plan, sender, read, data } = message;
  const whileAlive = (note) => (value) => sender.dead || note(value);
  const succeeded = (copy, value) => {
    if (plan.call !== "enqueue") ledger.replied(copy, value, sender);
    else if (isInStore) ledger.stored(copy, value, isInStore(copy));
  };
  const copy = read ? undefined : ledger.copyOf(message, message.name);
  const resolved = whileAlive((value) => {
    if (copy) return succeeded(copy, value);
    const names = value.map(({ name }) => name);
    memberships.sawAll(read, names);
    for (const outcome of value) {
      const member = ledger.copyOf(message, outcome.name);
      if (outcome.status === "fulfilled") succeeded(member, outcome.value);
      else ledger.failed(member, outcome.reason);
    }
    world.require(message.copies.size === names.length, "wrong members", `message ${message.n} lacks an outcome`);
    message.hasAllCopies = true;
    world.count("room outcome", names.length);
  });
  const rejected = whileAlive((error) => (copy ? ledger.failed(copy, error) : ledger.refused(message, error)));

  if (plan.call === "emit") {
    message.foundOutboxFull = target.stats().pending >= world.setting.hub.maxPendingMessages;
    try {
      target.emit(EVENT, data, plan.withCallback ? resolved : undefined);
    } catch (error) {
      rejected(error);
    }
    return;
  }
  if (plan.abortMs !== undefined) {
    message.signal = new Signal();
    world.after(sender, plan.abortMs, () => message.signal.abort("simulated"));
  }
  const promise = target[plan.call](EVENT, data, { ttlMs: plan.ttlMs, signal: message.signal });
  world.follow({ process: sender, message, label: `message ${message.n}` }, promise.then(resolved, rejected));
}

/** A handler that takes as long as the message's plan says. `onAnswer` is called as it ends. */
export function handlerFor(world, receiver, onAnswer) {
  const { ledger } = world;
  let running = 0;
  return (data, info) => {
    const copy = receiver.process.dead ? undefined : ledger.findDelivered(data, receiver.name);
    if (!copy) return new Promise(() => {});
    const { handlerMs, rejects } = copy.message.plan;
    const delivery = ledger.delivered(receiver, copy, info);
    const finish = () => {
      onAnswer?.(delivery);
      const answer = ledger.answer(copy, delivery);
      if (rejects) throw new Error(answer);
      return answer;
    };
    // A repeat is quick, or a handler that outlasts every stay of its receiver would never end.
    if (!handlerMs || copy.deliveries.length > 2) return finish();
    running++;
    receiver.process.runningHandlers++;
    return new Promise((resolve) => world.after(receiver.process, handlerMs, resolve)).then(() => {
      receiver.process.runningHandlers--;
      if (running-- >= world.setting.hub.windowMessages) receiver.gotRoomAt = world.time.now;
      return finish();
    });
  };
}

/** The listener for `undeliverable`. */
export function reporterFor(world, process) {
  return (error, message) => {
    const copy = process.dead ? undefined : world.ledger.find(message.data, process.client?.id ?? message.name);
    if (copy) world.ledger.failed(copy, error);
  };
}
