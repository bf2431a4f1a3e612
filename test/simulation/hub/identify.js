/** One hub's `identify`. It meets the faults of the schedule, and checks that the hub bounds its calls. */
export function identifyFor(world, process) {
  const { random, setting, time } = world;
  const { maxIdentifyCalls = Infinity, identifyTimeoutMs } = setting.hub;
  const calls = new Set();

  function checkBound(socket) {
    // The hub stops counting a call after twice the timeout.
    const running = [...calls].filter(({ at }) => time.now - at < identifyTimeoutMs * 2).length;
    world.require(running < maxIdentifyCalls, "too many identify calls", `${running} were in progress`);
    world.require(socket.connected, "needless identify", "its socket had left");
    if (running === maxIdentifyCalls - 1) world.count("last place");
  }

  return (socket) => {
    const { user } = socket.handshake.auth;
    if (identifyTimeoutMs && !process.dead) checkBound(socket);
    const fate = world.identifyFates.shift();
    if (fate) world.count(fate);
    if (fate === "identify throws") throw Object.assign(new Error("not now"), { retry: true });
    if (!fate && !setting.identifyMs) return user;
    const call = { at: time.now };
    calls.add(call);
    return new Promise((resolve, reject) => {
      if (fate === "identify hangs") return;
      const delayMs = fate === "identify is late" ? identifyTimeoutMs * 1.5 : random.below(setting.identifyMs || 1);
      world.arrive(process, delayMs, () => {
        calls.delete(call);
        if (fate === "identify rejects") reject(Object.assign(new Error("down"), { code: "ECONNREFUSED" }));
        else resolve(user);
      });
    });
  };
}
