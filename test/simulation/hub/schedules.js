import { OTHER_LOGIN, ROOMS, STRANGER, USERS } from "./names.js";
import { Random } from "./random.js";

const SENDS = { to: 8, in: 3, add: 2, peerSend: 3, clientSend: 4 };
const MOVES = { move: 3, away: 1, reload: 1 };
const ROOM_CALLS = { in: 8, add: 5, remove: 3, join: 2, leave: 2, members: 2 };
const GROUP_CALLS = { group: 6, groupMembers: 2, add: 4, remove: 1 };

/** How often each kind of step comes, and what the mix fixes of the setting. */
export const MIXES = {
  moves: { weights: { ...SENDS, move: 6, away: 2, reload: 3, peerClear: 1, clientClear: 0.3, idle: 1, kick: 1 } },
  logins: { weights: { ...SENDS, clientSend: 6, ...MOVES, login: 6, idle: 0.5 } },
  pauses: { weights: { ...SENDS, ...MOVES, freeze: 3, moveFromFrozen: 2, loseHints: 1 }, retentionMs: 40_000 },
  rooms: { weights: { ...ROOM_CALLS, to: 3, move: 1, away: 1, roomBurst: 3, rejoinAtExpiry: 0.4, crowd: 0.01 } },
  "full mailboxes": {
    weights: { ...SENDS, in: 6, add: 4, away: 3, move: 1, storeFault: 2, doubtThenFull: 1 },
    isCramped: true,
  },
  expiry: { weights: { ...SENDS, away: 4, move: 2, idle: 1, absence: 1.5, killAtExpiry: 1 }, retentionMs: 2000 },
  closes: { weights: { ...SENDS, in: 5, remove: 1, ...MOVES, close: 3, sendThenClose: 1 } },
  kills: { weights: { ...SENDS, remove: 1, ...MOVES, kill: 1, killAtCall: 4, faultAtWithdrawal: 1, idle: 0.5 } },
  "store faults": {
    weights: { ...SENDS, remove: 1, ...MOVES, storeFault: 7, faultAtWithdrawal: 0.5, outage: 1, loseHints: 1 },
  },
  "faults at close": { weights: { ...SENDS, in: 5, move: 2, storeFault: 4, outage: 2, close: 2, sendThenClose: 3 } },
  "faults at expiry": {
    weights: { ...SENDS, remove: 1, away: 3, move: 1, storeFault: 4, returnAtExpiry: 2, longOutage: 1, close: 0.5 },
    retentionMs: 2000,
  },
  "one bad name": { weights: { ...SENDS, in: 5, add: 3, ...MOVES, troubleName: 1.5, nameOutage: 1, close: 0.5 } },
  "slow replies": { weights: { ...SENDS, move: 1, loseHints: 1, replyAtAudit: 0.5 }, retentionMs: 40_000 },
  "every fault": {
    weights: {
      ...{ ...SENDS, remove: 1, join: 1, leave: 1, members: 0.5, roomBurst: 0.5, ...MOVES },
      ...{ peerClear: 0.5, clientClear: 0.2, idle: 0.5, absence: 0.3, rejoinAtExpiry: 0.1, killAtExpiry: 0.1 },
      ...{ close: 0.7, sendThenClose: 0.3, kill: 0.3, killAtCall: 1, storeFault: 4, outage: 0.5, loseHints: 0.5 },
      ...{ troubleName: 0.1, nameOutage: 0.3, login: 0.5, kick: 0.3, freeze: 0.5, faultAtWithdrawal: 0.2 },
    },
  },
  "identify faults": {
    weights: { ...SENDS, ...MOVES, move: 6, identifyFault: 5, storm: 3, close: 0.5 },
    retentionMs: 200_000,
    boundsIdentify: true,
  },
  "shared bodies": {
    weights: {
      ...{
        to: 2,
        in: 10,
        add: 3,
        remove: 0.5,
        fillRoom: 2,
        ...MOVES,
        away: 2,
        peerClear: 0.3,
        idle: 0.5,
        absence: 0.3,
      },
      ...{ close: 0.4, sendThenClose: 0.3, kill: 0.2, killAtCall: 0.7, storeFault: 1.5, outage: 0.3, nameOutage: 0.2 },
      ...{ freeze: 0.3, faultAtWithdrawal: 0.2, faultAtSharing: 1, doubtThenFull: 0.2, moveAtBodyRead: 0.7 },
    },
    hasLargeBodies: true,
  },
  "little memory": {
    weights: { ...SENDS, clientSend: 10, burst: 4, ...MOVES, close: 0.3, kill: 0.2, storeFault: 0.5, idle: 0.3 },
    retentionMs: 200_000,
    hasLargeBodies: true,
    hasLittleMemory: true,
  },
  presence: {
    weights: {
      ...SENDS,
      ...GROUP_CALLS,
      ...MOVES,
      isOnline: 5,
      disconnect: 3,
      login: 0.5,
      kick: 0.5,
      idle: 0.5,
      close: 0.5,
      kill: 0.7,
      freeze: 0.3,
      storeFault: 1,
      loseHints: 0.3,
      rest: 4,
    },
    retentionMs: 200_000,
  },
  removals: {
    weights: {
      ...SENDS,
      ...GROUP_CALLS,
      ...MOVES,
      removePeer: 4,
      removalBurst: 3,
      fillRoom: 1,
      idle: 0.5,
      close: 0.3,
      rest: 2,
    },
    retentionMs: 200_000,
    hasLargeBodies: true,
  },
  "faults at removal": {
    weights: {
      ...SENDS,
      ...GROUP_CALLS,
      ...MOVES,
      removePeer: 2,
      removalBurst: 2,
      faultAtRemoval: 3,
      disconnect: 1,
      storeFault: 2,
      outage: 0.5,
      kill: 0.3,
      close: 0.5,
      freeze: 0.3,
      loseHints: 0.5,
      rest: 1,
    },
    retentionMs: 200_000,
  },
};

const STORE_CALLS = [
  ...["any", "any", "any", "append", "append", "commit", "commit", "claim", "readMail", "withdraw", "release"],
  ...["forget", "write room", "write rooms-of", "write room-repairs", "scan room", "scan rooms-of"],
  ...["write dead-letters", "write replies", "scan replies"],
];
const IDENTIFY_FATES = ["identify throws", "identify rejects", "identify is late", "identify hangs"];
const FAILURES = ["fail before", "fail after", "late"];

function settingFor({ isCramped, retentionMs, boundsIdentify, hasLargeBodies, hasLittleMemory }, random, seed) {
  const cramped = isCramped ?? random.chance(0.15);
  return {
    seed,
    nodes: random.pick([2, 2, 2, 3]),
    clientStores: USERS.slice(0, random.pick([1, 2, 2, 3])).map(() => random.chance(0.5)),
    storeMs: random.pick([0, 2, 10, 40]),
    networkMs: random.pick([1, 5, 20]),
    identifyMs: random.pick([0, 0, 10, 80]),
    joinsOnLoad: random.chance(0.3),
    isObserved: random.chance(0.5),
    ...(hasLargeBodies && { hasLargeBodies, hasPeekMail: random.chance(0.5) }),
    hub: {
      // A full mailbox has to last until the other names have settled.
      retentionMs: retentionMs ?? (isCramped ? 200_000 : random.pick([4000, 4000, 200_000])),
      idleMs: random.pick([200, 500, 1000]),
      closeGraceMs: random.pick([50, 500]),
      ...(cramped && { maxPendingMessages: random.between(1, 3) }),
      ...(random.chance(0.15) && { windowMessages: random.between(1, 2) }),
      ...(boundsIdentify && { maxIdentifyCalls: random.between(1, 2), identifyTimeoutMs: random.pick([300, 2000]) }),
      // Each pool then has room for two to six large messages.
      ...(hasLittleMemory && { maxMemoryBytes: random.pick([150_000, 250_000, 400_000]) }),
      ...(hasLittleMemory && random.chance(0.3) && { maxMessagesPerSecond: random.pick([5, 20]) }),
    },
  };
}

/** For each entry of a mix's weights, a function that returns its steps. */
function stepMakers(random, setting, weights) {
  const hasLogins = "login" in weights;
  const hasKills = "kill" in weights;
  const { retentionMs, idleMs } = setting.hub;
  const users = USERS.slice(0, setting.clientStores.length);
  const user = () => random.pick(users);
  const peerName = () => (hasLogins && random.chance(0.2) ? OTHER_LOGIN : user());
  const name = () => (random.chance(0.15) ? STRANGER : peerName());
  const room = () => ROOMS[random.chance(0.75) ? 0 : 1];
  // Half of the calls come from one hub, since only the calls of one hub are ordered.
  const busiest = random.below(setting.nodes + 1);
  const slot = () => (random.chance(0.5) ? busiest : random.below(setting.nodes + 1));
  const shortMs = () => random.pick([1, 3, 10, 30, 100, 400]);
  const plan = (calls = ["enqueue", "emitWithAck"]) => {
    const call = random.pick(calls);
    const isPlain = call === "emit";
    return {
      call,
      ...(isPlain && random.chance(0.4) && { withCallback: true }),
      ...(!isPlain && random.chance(0.3) && { ttlMs: shortMs() }),
      ...(!isPlain && random.chance(0.12) && { abortMs: shortMs() - 1 }),
      ...(random.chance(0.35) && { handlerMs: random.pick([5, 30, 150, 700]) }),
      ...(random.chance(0.12) && { rejects: true }),
      ...(setting.hasLargeBodies && random.chance(0.8) && { isLarge: true }),
    };
  };
  const anyCall = () => plan(["emit", "enqueue", "emitWithAck"]);
  const drop = () =>
    random.chance(0.5) ? {} : { serverNoticesMs: random.pick([0, 50, 600]), clientNoticesMs: random.pick([0, 0, 60]) };
  const onPeer = () => ({ name: peerName(), ...(random.chance(0.2) && { isStale: true }) });
  const aim = (fate) => ({ do: "storeFault", call: random.pick(STORE_CALLS), skip: random.pick([0, 0, 1, 3]), fate });
  const kill = () => random.pick(["kill before", "kill after"]);
  const outage = () => ({ do: "outage", ms: random.pick([30, 200, 1000]), fate: random.pick(FAILURES) });
  const wait = (ms) => ({ do: "wait", ms });
  /** Makes a member of a room that then stays away until it is about to expire. */
  const neglect = (member) => [
    { do: "add", slot: slot(), ...member },
    { do: "to", slot: slot(), name: member.name, plan: { call: "enqueue" } },
    { do: "away", name: member.name },
  ];
  const audience = () => ({
    rooms: random.pick([null, null, ROOMS, [room()]]),
    except: random.chance(0.4) ? [name()] : [],
    isOnline: random.chance(0.4),
  });
  const canExpire = retentionMs <= 4000;

  return {
    to: () => [{ do: "to", slot: slot(), name: name(), plan: plan() }],
    in: () => [{ do: "in", slot: slot(), room: room(), plan: plan() }],
    add: () => [{ do: "add", slot: slot(), room: room(), name: name() }],
    remove: () => [{ do: "remove", slot: slot(), room: room(), name: name() }],
    members: () => [{ do: "members", slot: slot(), room: room() }],
    group: () => [{ do: "group", slot: slot(), ...audience(), plan: plan() }],
    groupMembers: () => [{ do: "groupMembers", slot: slot(), ...audience() }],
    isOnline: () => [{ do: "isOnline", slot: slot(), name: name() }],
    disconnect: () => [{ do: "disconnect", slot: slot(), name: name() }],
    removePeer: () => [{ do: "removePeer", slot: slot(), name: name() }],
    rest: () => [wait(random.pick([200, 600, 1500]))],
    removalBurst() {
      const about = { slot: slot(), room: room(), name: name() };
      const call = () => ({ do: random.pick(["to", "to", "in", "add", "members"]), ...about, plan: plan() });
      const calls = () => Array.from({ length: random.between(1, 3) }, call);
      return [...calls(), { do: "removePeer", ...about }, ...calls()];
    },
    // The second call has to finish what the first one left.
    faultAtRemoval() {
      const member = { room: room(), name: name() };
      return [
        ...neglect(member),
        wait(200),
        { ...aim(random.pick([kill(), ...FAILURES])), call: "any", skip: random.below(16) },
        { do: "removePeer", slot: slot(), name: member.name },
        wait(1000),
        { do: "removePeer", slot: slot(), name: member.name },
        wait(1000),
      ];
    },
    crowd: () => [{ do: "crowd", slot: slot() }],
    join: () => [{ do: "join", ...onPeer(), room: room() }],
    leave: () => [{ do: "leave", ...onPeer(), room: room() }],
    peerSend: () => [{ do: "peerSend", ...onPeer(), plan: anyCall() }],
    peerClear: () => [{ do: "peerClear", ...onPeer() }],
    clientSend: () => [{ do: "clientSend", name: user(), plan: anyCall() }],
    burst() {
      const name = user();
      return Array.from({ length: random.between(3, 8) }, () => ({ do: "clientSend", name, plan: anyCall() }));
    },
    clientClear: () => [{ do: "clientClear", name: user() }],
    move: () => [{ do: "move", name: user(), slot: random.below(setting.nodes), ...drop() }],
    away: () => [{ do: "away", name: user(), ...drop() }],
    reload: () => [{ do: "reload", name: user(), ...drop() }],
    login: () => [{ do: "login", name: USERS[0], ...drop() }],
    kick: () => [{ do: "kick", ...onPeer() }],
    close: () => [{ do: "close", slot: slot() }],
    kill: () => [{ do: "kill", slot: slot() }],
    killAtCall: () => [aim(kill())],
    storeFault: () => [
      { ...aim(random.pick([...FAILURES, ...FAILURES, "turn down", "slow"])), times: random.pick([1, 1, 3]) },
    ],
    outage: () => [{ ...outage(), slot: slot() }],
    nameOutage: () => [{ ...outage(), name: name() }],
    troubleName: () => [{ do: "troubleName", name: name() }],
    loseHints: () => [{ do: "loseHints", ms: shortMs() }],
    identifyFault: () => [
      { do: "identifyFault", fate: random.pick(IDENTIFY_FATES), times: random.between(1, 3) },
      { do: "move", name: user(), slot: 0, ...drop() },
    ],
    storm: () => [...users.map((name) => ({ do: "move", name, slot: 0, ...drop() })), wait(shortMs())],
    idle: () => [{ do: "away", name: user() }, wait(random.between(idleMs, idleMs * 2))],
    absence: () =>
      canExpire ? [{ do: "waitForCall", call: random.pick(["claim", "forget"]), ms: retentionMs * 1.5 }] : [],

    // A join has a quarter of retentionMs to finish, so no pause here is longer than a late store call.
    freeze: () => [{ do: "freeze", slot: slot(), ms: Math.min(random.pick([50, 400, 800, 2000]), retentionMs / 8) }],

    moveFromFrozen() {
      const [name, slot] = [user(), random.below(setting.nodes)];
      return [
        { do: "move", name, slot },
        wait(200),
        { do: "clientSend", name, plan: anyCall() },
        wait(random.below(setting.networkMs * 2)),
        { do: "freeze", slot, ms: Math.min(random.pick([300, 800]), retentionMs / 8) },
        { do: "move", name, slot: (slot + 1) % setting.nodes },
      ];
    },
    // The first append lands after a repeat of it has found the mailbox full.
    doubtThenFull() {
      const [member, sender] = [{ room: room(), name: user() }, slot()];
      const filler = { do: "to", slot: sender + 1, name: member.name, plan: { call: "enqueue" } };
      return [
        { do: "add", slot: sender, ...member },
        { do: "away", name: member.name },
        wait(100),
        { do: "storeFault", call: "append", fate: "late" },
        { do: "in", slot: sender, room: member.room, plan: plan() },
        { do: "waitForCall", call: "scan room", ms: 100 },
        wait(setting.storeMs / 2 + 1),
        ...Array(setting.hub.maxPendingMessages ?? 1).fill(filler),
        wait(60),
        { do: "move", name: member.name, slot: 0 },
      ];
    },
    faultAtWithdrawal: () => [
      { do: "to", slot: slot(), name: name(), plan: { call: "enqueue", ttlMs: 100 } },
      wait(99),
      { ...aim(hasKills ? kill() : random.pick(FAILURES)), call: "any", skip: random.below(5) },
      wait(50),
    ],
    fillRoom: () => [...users, STRANGER].map((name) => ({ do: "add", slot: slot(), room: ROOMS[0], name })),
    faultAtSharing: () => [
      {
        ...aim(random.pick([kill(), ...FAILURES, "turn down", "slow"])),
        call: random.pick(["write shared-bodies", "write shared-bodies", "scan shared-bodies", "getRows", "append"]),
      },
      { do: "in", slot: slot(), room: ROOMS[0], plan: plan() },
    ],
    // The next owner takes the mail and frees its body while the last one still waits for that body.
    moveAtBodyRead: () => [
      { do: "storeFault", call: "getRows", fate: "slow" },
      { do: "in", slot: slot(), room: ROOMS[0], plan: { call: "emitWithAck", isLarge: true } },
      wait(setting.storeMs * 2 + 5),
      ...users.map((name) => ({ do: "move", name, slot: random.below(setting.nodes) })),
    ],
    roomBurst() {
      const about = { slot: slot(), room: room() };
      return Array.from({ length: random.between(2, 5) }, () =>
        random.chance(0.5)
          ? { do: "in", ...about, plan: plan() }
          : { do: random.pick(["add", "remove"]), ...about, name: name() },
      );
    },
    sendThenClose() {
      const about = { slot: slot(), room: room() };
      return [
        { do: "in", ...about, plan: plan() },
        { do: "close", slot: about.slot },
      ];
    },
    rejoinAtExpiry() {
      if (!canExpire) return [];
      const member = { room: room(), name: name() };
      return [
        ...neglect(member),
        { do: "waitForCall", call: "forget", ms: retentionMs * 2 },
        { do: "storeFault", call: "any", fate: "slow", skip: random.below(3) },
        wait(random.pick([0, setting.storeMs])),
        { do: "add", slot: slot(), ...member },
        wait(500),
        { do: "members", slot: slot(), room: member.room },
      ];
    },
    returnAtExpiry() {
      const member = { room: room(), name: user() };
      return [
        ...neglect(member),
        wait(retentionMs),
        { do: "waitForCall", call: random.pick(["scan rooms-of", "claim", "commit", "forget"]), ms: retentionMs },
        { do: "move", name: member.name, slot: random.below(setting.nodes) },
      ];
    },
    // It lasts until the other nodes take this one's peers for absent.
    longOutage: () => [{ ...outage(), slot: slot(), ms: retentionMs * 2 }, wait(random.below(retentionMs * 2))],
    killAtExpiry() {
      if (!canExpire) return [];
      return [
        ...neglect({ room: room(), name: name() }),
        wait(retentionMs),
        { do: "waitForCall", call: random.pick(["scan rooms-of", "forget", "forget"]), ms: retentionMs },
        {
          ...aim(random.chance(0.6) ? kill() : random.pick(FAILURES)),
          call: "any",
          skip: random.pick([0, 0, 1, 2, 4, 7]),
        },
        wait(100),
      ];
    },
    // A hub looks for lost messages after ten seconds of waiting, and must not take a waiting reply for one.
    replyAtAudit: () => [
      { do: "to", slot: slot(), name: user(), plan: { call: "emitWithAck", handlerMs: random.between(9000, 10_000) } },
      wait(8500),
      { do: "loseHints", ms: 2000 },
      wait(2000),
    ],
  };
}

function pickWeighted(weights, random) {
  const entries = Object.entries(weights);
  let left = random.fraction() * entries.reduce((sum, [, weight]) => sum + weight, 0);
  return (entries.find(([, weight]) => (left -= weight) < 0) ?? entries[0])[0];
}

/** Plain data. Steps with no `wait` between them run in the same tick. */
export function scheduleFor(mix, seed) {
  const random = new Random(seed, mix);
  const setting = settingFor(MIXES[mix], random, seed);
  const makers = stepMakers(random, setting, MIXES[mix].weights);
  const steps = random.chance(0.8) ? [{ do: "wait", ms: 150 }] : [];
  for (let left = random.between(4, 24); left > 0; left--) {
    steps.push(...makers[pickWeighted(MIXES[mix].weights, random)]());
    if (random.chance(0.65)) steps.push({ do: "wait", ms: random.pick([0, 1, 2, 5, 10, 30, 100]) });
  }
  return { ...setting, steps };
}
