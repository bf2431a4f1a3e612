// Every check, from a fresh clone. It runs before `npm ci`, so it imports nothing from node_modules.
import { spawnSync } from "node:child_process";
import {
  findChromium,
  findPgBouncer,
  findPostgres,
  findProgram,
  findRedis,
  RUNTIMES_FOLDER,
} from "../test/support/needs.js";
import { root } from "./entries.js";

const SYSTEM_NEEDS = [
  { name: "redis-server", find: findRedis, apt: "redis-server", brew: ["redis"] },
  { name: "PostgreSQL", find: findPostgres, apt: "postgresql", brew: ["postgresql"] },
  { name: "PgBouncer", find: findPgBouncer, apt: "pgbouncer", brew: ["pgbouncer"] },
  { name: "pgrep", find: () => findProgram("pgrep"), apt: "procps", brew: ["proctools"] },
  { name: "Chromium", find: findChromium, apt: "chromium", brew: ["--cask", "google-chrome"] },
  { name: "git", find: () => findProgram("git"), apt: "git", brew: ["git"] },
  { name: "openssl", find: () => findProgram("openssl"), apt: "openssl", brew: ["openssl"] },
];

// npm is a batch file on Windows, which only a shell can start.
const spawnOptions = { cwd: root, shell: process.platform === "win32" };

function fail(message) {
  console.error(`\n${message}`);
  process.exit(1);
}

function run(command, env, cwd = root) {
  console.log(`\n$ ${command.join(" ")}`);
  const options = { ...spawnOptions, cwd, stdio: "inherit", env: { ...process.env, ...env } };
  const { status, error } = spawnSync(command[0], command.slice(1), options);
  if (status !== 0) fail(`Failed: ${command.join(" ")}${error ? ` (${error.message})` : ""}`);
}

function installSystemPackages() {
  const missing = SYSTEM_NEEDS.filter(({ find }) => !find());
  if (missing.length === 0) return;
  const names = missing.map(({ name }) => name).join(" and ");
  if (findProgram("apt-get")) {
    console.log(`The tests need ${names}. Installing with apt-get.`);
    const apt = [...(process.getuid() === 0 ? [] : ["sudo"]), "env", "DEBIAN_FRONTEND=noninteractive", "apt-get"];
    run([...apt, "update"]);
    run([...apt, "install", "--yes", "--no-install-recommends", ...missing.map((need) => need.apt)]);
  } else if (findProgram("brew")) {
    console.log(`The tests need ${names}. Installing with brew.`);
    for (const need of missing) run(["brew", "install", ...need.brew]);
  }
  if (missing.some(({ find }) => !find())) {
    fail(`Install ${names} and run this again. Programs are looked for on PATH; CHROMIUM_PATH can name a browser.`);
  }
}

function installNpmPackages(cwd) {
  if (spawnSync("npm", ["ls", "--include=dev"], { ...spawnOptions, cwd, stdio: "ignore" }).status === 0) return;
  console.log(`Installing the npm packages of ${cwd}`);
  // Native packages ship their binaries, and the build is a step of its own below.
  run(["npm", "ci", "--include=dev", "--ignore-scripts"], {}, cwd);
}

installSystemPackages();
installNpmPackages(root);
installNpmPackages(RUNTIMES_FOLDER);
run(["npm", "run", "lint"]);
run(["npx", "tsc"]);
run(["npm", "run", "build"]);
run(["npx", "vitest", "run", "--allowOnly=false"], { FAIL_ON_SKIP: "1" });
