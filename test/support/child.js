import { fileURLToPath } from "node:url";
import { spawnOwned } from "./cleanup.js";
import { until } from "./wait.js";

const live = new Set();

function matches(message, pattern) {
  if (typeof pattern === "function") return pattern(message);
  return pattern === undefined || message === pattern || message?.type === pattern;
}

class Child {
  /** All that the child passed to `process.send`, in order. */
  messages = [];
  stdout = "";
  stderr = "";
  /** `{ code, signal }` once it has ended and all its output is in. */
  exit;
  #taken = new Set();

  constructor(command, args, { env, ...options }) {
    this.process = spawnOwned(command, args, { ...options, env: { ...process.env, ...env } });
    this.pid = this.process.pid;
    this.process.on("message", (message) => this.messages.push(message));
    this.process.on("error", (error) => (this.stderr += `${error.message}\n`));
    this.process.stdout.setEncoding("utf8").on("data", (text) => (this.stdout += text));
    this.process.stderr.setEncoding("utf8").on("data", (text) => (this.stderr += text));
    live.add(this);
    /** Resolves with `{ code, signal }`. */
    this.exited = new Promise((resolve) => {
      this.process.once("close", (code, signal) => {
        live.delete(this);
        resolve((this.exit = { code, signal }));
      });
    });
  }

  /** A message for a child that has just died is dropped. */
  send(message) {
    this.process.send(message, () => {});
  }

  /** Takes the earliest message not yet taken that equals `pattern`, has it as its `type`, or passes it as a test. */
  async next(pattern, options) {
    let index = 0;
    const take = () => {
      for (; index < this.messages.length; index++) {
        if (!this.#taken.has(index) && matches(this.messages[index], pattern)) return this.#taken.add(index);
      }
    };
    await this.#until(take, `message ${pattern ?? ""}`, options);
    return this.messages[index];
  }

  /** Resolves with the match once stdout or stderr holds `pattern`, a RegExp. */
  output(pattern, options) {
    return this.#until(() => this.stdout.match(pattern) ?? this.stderr.match(pattern), `output ${pattern}`, options);
  }

  /** Sends a signal without waiting: SIGSTOP, SIGCONT. */
  signal(name) {
    this.process.kill(name);
  }

  /** Sends a signal and waits for the end. */
  kill(name = "SIGKILL") {
    this.signal(name);
    return this.exited;
  }

  #until(find, wanted, options) {
    const what = () => `${wanted}\n${this.stdout.slice(-2000)}${this.stderr.slice(-4000)}`;
    const found = () => {
      const result = find();
      if (!result && this.exit) throw new Error(`The child ended ${JSON.stringify(this.exit)} before its ${what()}`);
      return result;
    };
    return until(found, { what, ...options });
  }
}

/** Starts a Node program (a path or a file URL) with a message channel that also carries binary, Date and BigInt. */
export function startChild(program, { args = [], execArgv = [], env, cwd } = {}) {
  const path = String(program).startsWith("file:") ? fileURLToPath(String(program)) : program;
  const options = { env, cwd, stdio: ["ignore", "pipe", "pipe", "ipc"], serialization: "advanced" };
  return new Child(process.execPath, [...execArgv, path, ...args.map(String)], options);
}

/** Starts any program, with no message channel. */
export function startProgram(command, args = [], { env, cwd, uid, gid } = {}) {
  return new Child(command, args.map(String), { env, cwd, uid, gid, stdio: ["ignore", "pipe", "pipe"] });
}

/** Runs a program to its end. Resolves with `{ code, signal, stdout, stderr }`, whatever the code. */
export async function runProgram(command, args, options) {
  const child = startProgram(command, args, options);
  return { ...(await child.exited), stdout: child.stdout, stderr: child.stderr };
}

/** Kills every child that startChild started here; for `afterEach`. Servers from redis.js keep running. */
export async function killChildren() {
  await Promise.all([...live].filter((child) => child.process.send).map((child) => child.kill()));
}
