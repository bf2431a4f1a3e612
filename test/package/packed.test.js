// The file that `npm pack` makes, installed the way a user would install it.
import { copyFileSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import * as esbuild from "esbuild";
import { PostgresStore } from "socketgd/postgres";
import { build as viteBuild } from "vite";
import { beforeAll, describe, expect, it } from "vitest";
import { openBundle } from "../examples/bundled-page.js";
import { libraryEntries, manifest, root } from "../../scripts/entries.js";
import { runProgram } from "../support/child.js";
import { hasChromium } from "../support/needs.js";
import { copyOfCheckout, INSTALL_TIMEOUT_MS, projectWith, roundTrip, run, tested } from "./project.js";

// These only stop growth, in gzipped bytes. All three are over their budgets, and docs/performance.md says why.
const SCRIPT_LIMITS = { "socketgd.core.js": 46_800, "socketgd.js": 60_600 };
const BUNDLED_CLIENT_LIMIT = 56_800;
const SLOW = { timeout: 300_000 };
const specifiers = libraryEntries.map(({ specifier }) => specifier);

let tarball;
/** An application with socketgd alone, and one with every optional peer too. */
let bare, full;

beforeAll(async () => {
  const checkout = copyOfCheckout();
  symlinkSync(join(root, "node_modules"), join(checkout, "node_modules"), "junction");
  await run(checkout, "npm", "pack");
  tarball = join(checkout, `${manifest.name}-${manifest.version}.tgz`);
  bare = await projectWith(tarball);
  full = await projectWith(
    tarball,
    ...[...Object.keys(manifest.peerDependencies), "@types/node", "@types/pg"].map(tested),
  );
}, INSTALL_TIMEOUT_MS);

const installed = (...path) => join(bare, "node_modules/socketgd", ...path);
const tool = (name) => join(root, "node_modules/.bin", name);

/** Runs `job(load, argument)` in a new process inside `project`, where `load` imports or requires a package. */
async function evaluate(project, how, job, argument) {
  const load = how === "import" ? "(name) => import(name)" : "async (name) => require(name)";
  const program = `(${job})(${load}, ${JSON.stringify(argument)}).then((value) => console.log(JSON.stringify(value)))`;
  return JSON.parse(await run(project, process.execPath, "--eval", program));
}

describe.each(["import", "require"])("through %s", (how) => {
  it("carries a message and its reply, then lets the process end", async () => {
    expect(await roundTrip(full, how)).toEqual({ sum: 5, sameClass: true });
  });

  it("has at every entry point the exports of its source", async () => {
    const namesOf = (load, names) => Promise.all(names.map(async (name) => Object.keys(await load(name)).sort()));
    const fromSource = await namesOf(
      (source) => import(join(root, source)),
      libraryEntries.map(({ source }) => source),
    );
    expect(await evaluate(full, how, namesOf, specifiers)).toEqual(fromSource);
  });

  it("loads every entry point without the optional peers, or says what to install", async () => {
    const failuresOf = async (load, names) => {
      const failures = [];
      for (const name of names) await load(name).catch(({ code, message }) => failures.push({ name, code, message }));
      return failures;
    };
    const failures = await evaluate(bare, how, failuresOf, specifiers);
    const saysWhatToInstall = ({ code, message }) => code === "MISSING_DEPENDENCY" && message.includes("npm install");
    expect(failures.filter((failure) => !saysWhatToInstall(failure))).toEqual([]);
    expect(failures.map(({ name }) => name)).not.toContain("socketgd");
  });

  it.each([
    ["socketgd/redis", "RedisStore", "redis://127.0.0.1:1", "ioredis"],
    ["socketgd/postgres", "PostgresStore", "postgres://127.0.0.1:1/shop", "pg"],
    ["socketgd/file", "FileStore", "data", "lmdb"],
  ])("%s says what to install for %s", async (entry, store, place, peer) => {
    const failureOf = async (load, [name, exported, argument]) => {
      try {
        new (await load(name))[exported](argument);
        return null;
      } catch ({ code, message }) {
        return { code, message };
      }
    };
    expect(await evaluate(bare, how, failureOf, [entry, store, place])).toEqual({
      code: "MISSING_DEPENDENCY",
      message: expect.stringContaining(`npm install ${peer}`),
    });
  });

  it("socketgd and socketgd/indexeddb load msgpackr and nothing else", async () => {
    const { metafile } = await esbuild.build({
      entryPoints: [".", "./indexeddb"].map((subpath) => installed(manifest.exports[subpath][how])),
      outdir: "unused",
      bundle: true,
      write: false,
      metafile: true,
      packages: "external",
      platform: "node",
    });
    const imports = Object.values(metafile.inputs).flatMap((input) => input.imports);
    const packages = imports.filter(({ external, path }) => external && path !== "<runtime>");
    expect([...new Set(packages.map(({ path }) => path.split("/")[0]))]).toEqual(["msgpackr"]);
  });
});

describe("under the browser condition", () => {
  const node = (...args) => run(full, process.execPath, "--conditions=browser", ...args);

  /** Each resolves with the minified `code` and the `modules` that were read. socket.io-client is left out. */
  const bundlers = {
    async esbuild(entry) {
      const settings = { bundle: true, minify: true, format: "esm", external: ["socket.io-client"] };
      const { outputFiles, metafile } = await esbuild.build({
        ...settings,
        entryPoints: [entry],
        write: false,
        metafile: true,
      });
      return { code: outputFiles[0].text, modules: Object.keys(metafile.inputs) };
    },
    async Vite(input) {
      const build = { write: false, rolldownOptions: { input, external: ["socket.io-client"] } };
      const { output } = await viteBuild({ root: full, configFile: false, logLevel: "silent", build });
      return { code: output[0].code, modules: output[0].moduleIds };
    },
  };

  it.each(Object.keys(bundlers))("%s bundles a client without msgpackr", async (name) => {
    const { modules } = await bundlers[name](join(full, "client.mjs"));
    expect(modules).toContainEqual(expect.stringContaining("socketgd/dist/browser/"));
    expect(modules.filter((id) => id.includes("msgpackr"))).toEqual([]);
  });

  it.each(Object.keys(bundlers))("%s bundles a client with no store below its ceiling", async (name) => {
    const { code } = await bundlers[name](join(full, "client.mjs"));
    expect(gzipSync(code).length).toBeLessThanOrEqual(BUNDLED_CLIENT_LIMIT);
  });

  it.skipIf(!hasChromium).each(["page", "worker"])(
    "esbuild's bundle works in a %s, with shared classes",
    async (place) => {
      const { outputFiles } = await esbuild.build({
        entryPoints: [join(full, "stored-client.mjs")],
        bundle: true,
        minify: true,
        write: false,
      });
      const { open, received, problems } = await openBundle({
        "/": `<!doctype html><link rel="icon" href="data:,"><script src="/${place}.js"></script>`,
        "/page.js": outputFiles[0].text,
        "/worker.js": 'new Worker("/page.js");',
      });
      await open();
      await expect.poll(() => received, { timeout: 30_000 }).toEqual(["grüße, same error class: true"]);
      expect(problems).toEqual([]);
    },
  );

  it("import and require get every entry point from dist/browser", async () => {
    const program = `import { createRequire } from "node:module";
      const resolvers = [import.meta.resolve, createRequire(import.meta.url).resolve];
      console.log(JSON.stringify(resolvers.map((resolve) => ${JSON.stringify(specifiers)}.map((name) => resolve(name)))));`;
    writeFileSync(join(full, "resolve.mjs"), program);
    const endingIn = (pathOf) => libraryEntries.map(({ name }) => expect.stringMatching(`socketgd/${pathOf(name)}$`));
    expect(JSON.parse(await node("resolve.mjs"))).toEqual([
      endingIn((name) => `dist/browser/${name}.js`),
      endingIn((name) => `dist/browser/${name}.cjs`),
    ]);
  });

  it.each(["import", "require"])("a hub and a client in Node share their classes through %s", async (how) => {
    // The ws package has no server under this condition.
    expect(JSON.parse(await node("round-trip.cjs", how, "polling"))).toEqual({ sum: 5, sameClass: true });
  });
});

describe("types", () => {
  async function typeErrors(project, files, ...options) {
    const args = ["--noEmit", "--strict", "--target", "es2022", "--esModuleInterop", ...options, ...files];
    const { code, stdout, stderr } = await runProgram(tool("tsc"), args, { cwd: project });
    expect(stderr).toBe("");
    const errors = stdout.split("\n").filter((line) => line.includes("error TS"));
    expect(code === 0).toBe(errors.length === 0);
    // Faults in other packages' own declarations are not this package's to fix.
    return errors.filter((line) => !/^node_modules\/(?!socketgd\/)/.test(line));
  }

  it.each([
    ["nodenext", "nodenext", ["mts", "cts"]],
    ["bundler", "esnext", ["ts"]],
    ["bundler", "esnext", ["mts"], "--customConditions", "browser"],
    ["node10", "commonjs", ["ts"]],
  ])("check with %s resolution, as %s in %j", SLOW, async (resolution, module, extensions, ...more) => {
    const everyEntry = specifiers.map((specifier, index) => `export * as entry${index} from "${specifier}";\n`);
    const program = readFileSync(join(full, "typed.ts"), "utf8") + everyEntry.join("");
    const programs = { main: program, postgres: readFileSync(join(full, "typed-postgres.ts"), "utf8") };
    const files = [];
    for (const [name, text] of Object.entries(programs)) {
      for (const extension of extensions) {
        files.push(`${name}-${resolution}.${extension}`);
        writeFileSync(join(full, files.at(-1)), text);
      }
    }
    expect(await typeErrors(full, files, "--module", module, "--moduleResolution", resolution, ...more)).toEqual([]);
  });

  it("of the main entry point need neither Node's types nor an optional peer", SLOW, async () => {
    copyFileSync(join(bare, "typed.ts"), join(bare, "typed.mts"));
    expect(await typeErrors(bare, ["typed.mts"], "--module", "nodenext")).toEqual([]);
  });
});

describe("the packed file", () => {
  it("passes publint", SLOW, async () => {
    expect(await run(root, tool("publint"), tarball, "--strict", "--level", "warning")).toContain("All good");
  });

  it("passes attw", SLOW, async () => {
    // The script-tag files are not modules and have no types.
    const scripts = Object.keys(SCRIPT_LIMITS).map((file) => `./browser/${file}`);
    const args = [tarball, "--no-definitely-typed", "--exclude-entrypoints", ...scripts];
    expect(await run(root, tool("attw"), ...args)).toContain("No problems found");
  });

  it("holds the build and the manual, and nothing else", () => {
    const names = readdirSync(installed()).filter((name) => name !== "node_modules");
    expect(names.sort()).toEqual([
      "CONTRIBUTING.md",
      "LICENSE",
      "README.md",
      "browser",
      "dist",
      "docs",
      "package.json",
    ]);
  });

  it("installs the socketgd command", async () => {
    expect(await run(bare, join(bare, "node_modules/.bin/socketgd"), "--help")).toContain("socketgd");
  });

  it("prints the PostgreSQL schema without pg, and says that inspect needs it", async () => {
    const command = join(bare, "node_modules/.bin/socketgd");
    expect(await run(bare, command, "postgres-schema")).toBe(PostgresStore.schemaSql());
    expect(await runProgram(command, ["inspect", "postgres://127.0.0.1:1/shop"], { cwd: bare })).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("npm install pg"),
    });
  });

  it("keeps classes and operators native in CommonJS", () => {
    const files = readdirSync(installed("dist"), { recursive: true }).filter((file) => file.endsWith(".cjs"));
    const code = files.map((file) => readFileSync(installed("dist", file), "utf8")).join("\n");
    expect(code).toContain("?.");
    expect(code.match(/_optionalChain|_nullishCoalesce|__privateGet|__publicField/)?.[0]).toBeUndefined();
  });

  it.each(Object.entries(SCRIPT_LIMITS))("has %s: within %i bytes, mapped, with no eval", async (file, maxBytes) => {
    const path = await run(bare, process.execPath, "--print", `require.resolve("socketgd/browser/${file}")`);
    const script = readFileSync(path.trim(), "utf8");
    expect(gzipSync(script).length).toBeLessThanOrEqual(maxBytes);
    expect(script.match(/\b(Function|eval)\(/)?.[0]).toBeUndefined();
    const map = JSON.parse(readFileSync(installed("browser", /sourceMappingURL=(.+)/.exec(script)[1]), "utf8"));
    const source = map.sourcesContent[map.sources.indexOf("../src/protocol/errors.ts")];
    expect(source).toBe(readFileSync(join(root, "src/protocol/errors.ts"), "utf8"));
  });
});
