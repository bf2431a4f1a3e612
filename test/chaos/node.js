// One node of the chaos run on Redis.
import { openLog } from "./log.js";
import { serve } from "./nodes.js";
import { openStore } from "./store.js";

const [port, target, logPath] = process.argv.slice(2);
const log = openLog(logPath);

serve(port, openStore(target).store).on("peer", (peer) => {
  peer.handle("up", ({ n }, info) => {
    log.delivered(`up:${peer.name}`, n, info);
    return n;
  });
});
