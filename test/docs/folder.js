// A reader's folder, in which a page's files are saved and its commands are run. Only the ports are changed.
import { mkdirSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { manifest, root } from "../../scripts/entries.js";
import { startChild } from "../support/child.js";
import { tempDir } from "../support/cleanup.js";
import { freePort } from "../support/ports.js";
import { startRedis } from "../support/redis.js";

const TARBALL = `./${manifest.name}-${manifest.version}.tgz`;

export const linesOf = (sample) => sample().trim().split("\n");

export async function emptyFolder() {
  const folder = tempDir("docs");
  mkdirSync(join(folder, "node_modules"));
  const ports = { 3000: await freePort(), 3001: await freePort(), 6379: await freePort() };
  const withPorts = (text) => text.replace(/\b(3000|3001|6379)\b/g, (port) => ports[port]);

  return {
    withPorts,

    /** Saves each sample under the name in its first line. */
    save(...samples) {
      for (const sample of samples) {
        const code = sample();
        writeFileSync(join(folder, code.match(/^(?:\/\/|<!--) (\S+)/)[1]), withPorts(code));
      }
    },

    /** Links the packages that the command names, in place of fetching them. packed.test.js does a real install. */
    install(command) {
      expect(command).toMatch(/^npm install \S/);
      for (const name of command.split(" ").slice(2)) {
        const [source, target] = name === TARBALL ? [root, manifest.name] : [join(root, "node_modules", name), name];
        symlinkSync(source, join(folder, "node_modules", target));
      }
    },

    /** Starts a command of the form `NAME=value node file`. */
    start(command, execArgv) {
      const [, variables, file] = withPorts(command).match(/^((?:\w+=\S+ )*)node (\S+)$/);
      const env = Object.fromEntries([...variables.matchAll(/(\w+)=(\S+)/g)].map(([, name, value]) => [name, value]));
      return startChild(join(folder, file), { cwd: folder, env, execArgv });
    },

    async startRedis(command = "redis-server") {
      const [program, ...args] = command.split(" ");
      expect(program).toBe("redis-server");
      const redis = await startRedis({ args, port: ports[6379] });
      onTestFinished(() => redis.stop());
    },
  };
}
