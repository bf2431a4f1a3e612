// Says which parts of src may import which.
import { relative, sep } from "node:path";
import { libraryEntries, root } from "../entries.js";
import { importRule, sourceOf } from "./imports.js";

// src/index.ts gathers the layers before it.
const LAYERS = ["common", "protocol", "transport", "stores", "index.ts", "server", "adapters", "cli"];
const PUBLIC_FILES = new Set(libraryEntries.map(({ source }) => source));
const HOSTING = "src/transport/hosting.ts";
const CHANNEL = "src/transport/channel.ts";
const CHANNEL_USERS = ["src/transport/socketgd.ts", HOSTING];

const projectPath = (file) => relative(root, file).split(sep).join("/");
const layerOf = (path) => (path.startsWith("src/") ? path.split("/")[1] : undefined);

function faultBetween(importer, target) {
  const [from, to] = [layerOf(importer), layerOf(target)];
  if (from === "transport" && target === CHANNEL && !CHANNEL_USERS.includes(importer)) {
    return `Only ${CHANNEL_USERS.join(" and ")} import the channel. Give this part an interface of what it needs.`;
  }
  if (target === "package.json" || from === to) return undefined;
  if (!LAYERS.includes(to) || LAYERS.indexOf(to) > LAYERS.indexOf(from)) {
    return `src/${from} may import only what comes before it in: ${LAYERS.join(", ")}.`;
  }
  if (from === "server" && ["transport", "protocol"].includes(to) && target !== HOSTING) {
    return `The hub uses the transport and the protocol through ${HOSTING} only.`;
  }
  const allowed = PUBLIC_FILES.has(target) || to === "common" || target === "src/stores/optional.ts";
  if (from === "adapters" && !allowed) return "Adapters use public entry points and src/common only.";
  return undefined;
}

export const layers = importRule((importer, specifier) => {
  if (/^socketgd($|\/)/.test(specifier)) return "Import the source file by its relative path, not the built package.";
  if (!specifier.startsWith(".")) return undefined;
  return faultBetween(projectPath(importer), projectPath(sourceOf(importer, specifier)));
});
