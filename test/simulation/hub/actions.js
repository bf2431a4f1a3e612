import { NAMES } from "./names.js";

/** More than the page in which a hub reads a room. */
const CROWD_SIZE = 2050;

/** Steps name a slot, so that they stay valid when a shrunk schedule has lost the steps before them. */
const onHub = (act) => (world, step) => {
  const process = world.slots[step.slot % world.slots.length];
  if (process.isAwake) act(process, step, world);
};

const onPeer = (act) => (world, step) => {
  const stay = world.stayOf(step.name, step.isStale);
  if (stay?.process.isAwake) act(stay, step, world);
};

const onClient = (act) => (world, step) => {
  const client = world.clients.find(({ id }) => id === step.name);
  if (client) act(client, step, world);
};

/** Writes a room's rows straight into the store, as thousands of joins would take too long. */
function readCrowd(process, _step, world) {
  const { memory } = world.store;
  const room = `crowd ${world.ledger.messages.length} ${world.time.now}`;
  const names = Array.from({ length: CROWD_SIZE }, (_, index) => `member ${10_000 + index}`);
  const write = (value) =>
    memory.writeRows(
      `room:${room}`,
      names.map((key) => ({ key, value })),
    );
  write(Uint8Array.of(1));
  const check = (members) => {
    world.count("crowd");
    world.require(String(members) === String(names), "wrong members", `${members.length} of ${CROWD_SIZE}`);
  };
  process.followRoomCall("a read of a large room", process.hub.in(room).members().then(check));
}

/** Runs until the store has applied a call of that kind, so that the next step lands in the middle of a change. */
async function waitForCall(world, { call, ms }) {
  let hasCome = false;
  world.store.onApplied = ({ kind }) => (hasCome ||= kind === call);
  await world.time.pass(ms, () => hasCome || world.breach);
  world.store.onApplied = undefined;
}

function startOutage(world, { slot, name, ms, fate }) {
  const process = name ? undefined : world.slots[slot % world.slots.length];
  world.store.faults.startOutage({ process, name, ms, fate });
  for (const each of name ? [name] : NAMES) world.absences.cutOff(each, ms);
}

/** What each kind of step does. */
export const ACTIONS = {
  to: onHub((process, { name, plan }) => process.sendTo(name, plan)),
  in: onHub((process, { room, plan }) => process.sendToRoom(room, plan)),
  add: onHub((process, { room, name }) => process.setMember(room, name, true)),
  remove: onHub((process, { room, name }) => process.setMember(room, name, false)),
  members: onHub((process, { room }) => process.readMembers(room)),
  group: onHub((process, step) => process.sendToGroup(step)),
  groupMembers: onHub((process, step) => process.readGroup(step)),
  isOnline: onHub((process, { name }) => process.askIfOnline(name)),
  disconnect: onHub((process, { name }) => process.disconnect(name)),
  removePeer: onHub((process, { name }) => process.removePeer(name)),
  crowd: onHub(readCrowd),
  close: onHub((process) => process.close()),
  kill: onHub((process) => process.kill()),

  peerSend: onPeer((stay, { plan }) => stay.process.sendOnPeer(stay, plan)),
  join: onPeer(({ process, name, peer }, { room }) => process.setMember(room, name, true, peer)),
  leave: onPeer(({ process, name, peer }, { room }) => process.setMember(room, name, false, peer)),
  kick: onPeer((stay) => stay.process.kick(stay)),
  peerClear: onPeer(({ name, peer }, _step, world) => {
    world.cleared(name, false);
    peer.clearPending();
  }),

  clientSend: onClient((client, { plan }) => client.send(plan)),
  clientClear: onClient(({ id, page }, _step, world) => {
    world.cleared(id, true);
    page.gd.clearPending();
  }),
  move: onClient((client, step) => client.move(step.slot, step)),
  away: onClient((client, step) => client.leave(step)),
  login: onClient((client, step) => client.switchLogin(step)),
  reload: onClient((client, step) => client.reload(step)),

  storeFault: (world, step) => world.store.faults.aim(step),
  identifyFault: (world, { fate, times }) => world.identifyFates.push(...Array(times).fill(fate)),
  outage: startOutage,
  loseHints: (world, { ms }) => world.store.faults.loseHints(ms),
  troubleName: (world, { name }) => {
    world.store.faults.troubledName = name;
    world.absences.cutOff(name, Infinity);
  },

  freeze: async (world, step) => {
    await world.time.endTick();
    onHub((process) => process.freeze(step.ms))(world, step);
  },
  wait: (world, { ms }) => world.time.pass(ms, () => world.breach),
  waitForCall,
};
