import { dirname, relative, resolve, sep } from "node:path";
import js from "@eslint/js";
import { defineConfig, globalIgnores } from "eslint/config";
import globals from "globals";
import tseslint from "typescript-eslint";
import { libraryEntries, root } from "./scripts/entries.js";

// src/index.ts gathers the layers before it.
const LAYERS = ["common", "protocol", "transport", "stores", "index.ts", "server", "adapters", "cli"];
const PUBLIC_FILES = new Set(libraryEntries.map(({ source }) => source));

const projectPath = (file) => relative(root, file).split(sep).join("/").replace(/\.js$/, ".ts");
const layerOf = (path) => (path.startsWith("src/") ? path.split("/")[1] : undefined);

function layerFault(importer, specifier) {
  if (/^socketgd($|\/)/.test(specifier)) return "Import the source file by its relative path, not the built package.";
  if (!specifier.startsWith(".")) return undefined;
  const target = projectPath(resolve(dirname(importer), specifier));
  const [from, to] = [layerOf(projectPath(importer)), layerOf(target)];
  if (target === "package.json" || from === to) return undefined;
  if (!LAYERS.includes(to) || LAYERS.indexOf(to) > LAYERS.indexOf(from)) {
    return `src/${from} may import only what comes before it in: ${LAYERS.join(", ")}.`;
  }
  const allowed = PUBLIC_FILES.has(target) || to === "common" || target === "src/stores/optional.ts";
  if (from === "adapters" && !allowed) return "Adapters use public entry points and src/common only.";
  return undefined;
}

const layers = {
  meta: { type: "problem", schema: [] },
  create: (context) => ({
    "ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration, TSImportType"({ source }) {
      const message = typeof source?.value === "string" && layerFault(context.filename, source.value);
      if (message) context.report({ node: source, message });
    },
  }),
};

export default defineConfig(
  globalIgnores(["**/dist/", ".build-*/", "coverage/", "browser/socketgd*.js"]),
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    files: ["**/*.{js,jsx,cjs,mjs,ts,tsx}"],
    languageOptions: { globals: globals.node },
    rules: {
      eqeqeq: ["error", "always", { null: "ignore" }],
      "no-eval": "error",
      "no-new-func": "error",
      "prefer-const": ["error", { destructuring: "all", ignoreReadBeforeAssign: true }],
      "@typescript-eslint/no-unused-vars": [
        "error",
        { argsIgnorePattern: "^_", varsIgnorePattern: "^_", ignoreRestSiblings: true },
      ],
    },
  },
  {
    files: ["src/**/*.ts"],
    plugins: { socketgd: { rules: { layers } } },
    rules: { "socketgd/layers": "error" },
  },
  {
    // These hold code that runs in a page, after the script tags.
    files: ["browser/**", "test/**", "examples/**", "bench/**"],
    languageOptions: { globals: { ...globals.browser, SocketGD: "readonly", io: "readonly" } },
    rules: { "no-redeclare": ["error", { builtinGlobals: false }] },
  },
  { files: ["test/**"], rules: { "@typescript-eslint/no-explicit-any": "off" } },
  { files: ["**/*.cjs", "test/**", "examples/**"], rules: { "@typescript-eslint/no-require-imports": "off" } },
);
