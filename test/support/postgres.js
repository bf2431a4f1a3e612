// Real PostgreSQL and PgBouncer processes on loopback, each in a folder of its own.
import { execFileSync } from "node:child_process";
import { chownSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import pg from "pg";
import { runProgram, startProgram } from "./child.js";
import { tempDir } from "./cleanup.js";
import { findPgBouncer, findPostgres } from "./needs.js";
import { freePort } from "./ports.js";
import { until } from "./wait.js";

const host = "127.0.0.1";
const USER = "socketgd";
/** The line of postmaster.pid that has the key and the id of the System V segment. */
const SEGMENT_LINE = 6;

/** Both programs refuse to run as root. */
function accountFor(dir) {
  if (process.getuid?.() !== 0) return { cwd: dir };
  const [uid, gid] = ["-u", "-g"].map((flag) => Number(execFileSync("id", [flag, "nobody"])));
  chownSync(dir, uid, gid);
  return { cwd: dir, uid, gid };
}

function serverAt(port) {
  const url = `postgres://${USER}@${host}:${port}/postgres`;
  return {
    host,
    port,
    url,
    /** Runs one statement on a connection of its own, and resolves with its rows. */
    async query(text, values) {
      const client = new pg.Client(url);
      client.on("error", () => {}); // the query rejects too
      await client.connect();
      try {
        return (await client.query(text, values)).rows;
      } finally {
        await client.end();
      }
    },
  };
}

/**
 * A killed server would leave its System V segment behind for good. Once marked as removed, the segment goes with the
 * last process that uses it, however that ends.
 */
async function markSegmentRemoved(data) {
  const [, id] = readFileSync(join(data, "postmaster.pid"), "utf8").split("\n")[SEGMENT_LINE].trim().split(/\s+/);
  const { code, stderr } = await runProgram("ipcrm", ["-m", id]);
  if (code !== 0) throw new Error(`ipcrm failed: ${stderr}`);
}

function killUnlessEnded(pid) {
  try {
    process.kill(pid, "SIGKILL");
  } catch (error) {
    if (error.code !== "ESRCH") throw error;
  }
}

/** `settings` are PostgreSQL's own, as in `{ fsync: "off" }`. The defaults are durable. */
export async function startPostgres({ settings = {} } = {}) {
  const dir = tempDir("postgres");
  const data = join(dir, "data");
  const account = accountFor(dir);
  const initArgs = ["-D", data, "-U", USER, "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"];
  const made = await runProgram(findPostgres("initdb"), initArgs, account);
  if (made.code !== 0) throw new Error(`initdb failed: ${made.stderr}`);
  const port = await freePort();
  // Shared memory that is mapped from files in the folder goes with it, even after a kill.
  const all = { listen_addresses: host, unix_socket_directories: "", dynamic_shared_memory_type: "mmap", ...settings };
  const args = ["-D", data, "-p", port, ...Object.entries(all).flatMap(([name, value]) => ["-c", `${name}=${value}`])];
  let child;

  const server = {
    ...serverAt(port),
    dir,
    /** All that the running server has logged. */
    log: () => child.stderr,
    /** SIGKILL, to the server and to each of its processes. The folder stays. */
    async kill() {
      if (child.exit) return;
      // A stopped server starts no process while its children are listed.
      child.signal("SIGSTOP");
      const listed = await runProgram("pgrep", ["-P", child.pid]);
      // Code 1 means that there is none.
      if (listed.code !== 0 && listed.code !== 1) throw new Error(`pgrep failed: ${listed.stderr}`);
      for (const pid of listed.stdout.split("\n").filter(Boolean)) killUnlessEnded(Number(pid));
      await child.kill();
    },
    /** Kills the server if it is running, then starts it on the same port and folder. */
    async restart() {
      if (child) await server.kill();
      child = startProgram(findPostgres("postgres"), args, account);
      await child.output(/ready to accept connections/, { timeoutMs: 50_000 });
      await markSegmentRemoved(data);
    },
    async stop() {
      await child.kill("SIGQUIT");
      rmSync(dir, { recursive: true, force: true, maxRetries: 5 });
    },
  };
  await server.restart();
  return server;
}

/** PgBouncer in transaction mode, in front of that server. */
export async function startPgBouncer(postgres, { poolSize = 5 } = {}) {
  const dir = tempDir("pgbouncer");
  const port = await freePort();
  const lines = [
    "[databases]",
    `postgres = host=${host} port=${postgres.port} user=${USER}`,
    "[pgbouncer]",
    `listen_addr = ${host}`,
    `listen_port = ${port}`,
    "unix_socket_dir =",
    "auth_type = any",
    "pool_mode = transaction",
    `default_pool_size = ${poolSize}`,
    "server_round_robin = 1",
  ];
  writeFileSync(join(dir, "pgbouncer.ini"), lines.join("\n") + "\n");
  const child = startProgram(findPgBouncer(), ["pgbouncer.ini"], accountFor(dir));
  await child.output(/listening on/);
  const bouncer = { ...serverAt(port), log: () => child.stderr, stop: async () => void (await child.kill()) };
  await until(() => bouncer.query("select").catch(() => false), { intervalMs: 50 });
  return bouncer;
}
