import { copyFileSync, existsSync, mkdirSync, writeFileSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { PLACEHOLDER_CREDS } from "../../adapters/connector/socket-options.js";
import { packageJson, packageRoot, UsageError } from "../common.js";
import { originOf } from "./origin.js";

const CONNECTOR = `// This map stands in for the source system. Replace it with calls to yours.
const pending = new Map([
  ["E-1", { number: "E-1", manager: "manager@example.com", purpose: "Train to Lyon", amount: 84.5 }],
  ["E-2", { number: "E-2", manager: "manager@example.com", purpose: "Team lunch", amount: 132 }],
]);

module.exports = {
  settings: { selfValidation: false, disableMiniSync: false },

  async init({ config, logger }) {
    logger.info({ url: config.systemConfig.url }, "Ready.");
  },

  async stop() {},

  // For a long list, write "async *fetch" and yield a page at a time.
  async fetch() {
    return [...pending.values()];
  },

  // Null unless the approval is still pending.
  async getApproval(approval) {
    return pending.get(approval.private.id) ?? null;
  },

  // The first argument also has the approver's credentials.
  async approve({ approval }) {
    pending.delete(approval.private.id);
  },

  async reject({ approval, rejectionReason }, { logger }) {
    logger.info({ rejectionReason }, "Rejected.");
    pending.delete(approval.private.id);
  },

  async downloadAttachment({ approval }) {
    const { id } = approval.private;
    if (!pending.has(id)) throw Object.assign(new Error("No such receipt."), { error: "ATTACHMENT_NOT_FOUND" });
    return new TextEncoder().encode("Receipt for " + id);
  },
};
`;

const json = (value: unknown): string => `${JSON.stringify(value, null, 2)}\n`;

function filesFor(name: string, socketgd: string): Record<string, string> {
  return {
    "package.json": json({
      name,
      version: "1.0.0",
      private: true,
      type: "commonjs",
      main: "index.js",
      scripts: { start: "socketgd connector run .", check: "socketgd connector check ." },
      dependencies: { lmdb: "^3.0.0", "socket.io-client": "^4.8.0", socketgd },
    }),
    "index.js": 'module.exports = require("./lib/connector.js");\n',
    "lib/connector.js": CONNECTOR,
    "resources/config.json": json({
      controllerConfig: {
        schemaId: "expense",
        schemaTransformer: {
          public: { title: "{{purpose}}", amount: "{{amount:number}}" },
          private: { id: "{{number}}", approver: "{{manager}}" },
        },
        actionTemplate: { amount: "{{public.amount}}" },
      },
      blConfig: {},
      systemConfig: "system.json",
      caprizaConfig: "capriza.json",
    }),
    "resources/system.json": json({ url: "https://expenses.example.com" }),
    "resources/capriza.json": json({
      connectorId: name,
      apiUrl: "http://127.0.0.1:3000",
      creds: PLACEHOLDER_CREDS,
    }),
    ".gitignore": "node_modules/\ndata/\nresources/system.json\nresources/capriza.json\n",
  };
}

export function init(directory: string): number {
  const name = basename(resolve(directory))
    .toLowerCase()
    .replace(/[^a-z0-9]+/g, "-")
    .replace(/^-|-$/g, "");
  const { spec, packed } = originOf(packageRoot(), packageJson().version);
  const files = Object.entries(filesFor(name || "connector", spec));
  const taken = files.map(([path]) => path).filter((path) => existsSync(join(directory, path)));
  if (taken.length > 0) throw new UsageError(`${directory} already has ${taken.join(", ")}. Choose a new directory.`);
  for (const [path, text] of files) {
    const file = join(directory, path);
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, text, { mode: /system|capriza/.test(path) ? 0o600 : 0o666 });
  }
  let next = "There, run:";
  if (packed && !existsSync(join(directory, packed.name))) {
    if (packed.source) copyFileSync(packed.source, join(directory, packed.name));
    else next = `Put ${packed.name} there ("npm pack" makes it in a clone of socketgd), and run:`;
  }
  console.log(`Created a connector in ${directory}. ${next}

  npm install
  npm run check   # shows its records
  npm start       # once resources/capriza.json has your backend's address and credentials`);
  return 0;
}
