// How the run calls its child processes.

/** In a child: answers each command, and says that it is ready. A command that throws ends the process. */
export function serve(commands, ready = {}) {
  process.on("message", async ({ id, command }) => process.send({ id, result: await commands[command]() }));
  process.send({ type: "ready", ...ready });
}

let nextId = 0;

export async function call(child, command) {
  const id = nextId++;
  child.send({ id, command });
  const answers = (message) => message.id === id;
  return (await child.next(answers, { timeoutMs: 60_000, what: `an answer to "${command}"` })).result;
}
