import js from "@eslint/js";
import { defineConfig, globalIgnores } from "eslint/config";
import globals from "globals";
import tseslint from "typescript-eslint";
import { layers } from "./scripts/lint/layers.js";
import { noImportCircle } from "./scripts/lint/no-import-circle.js";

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
    plugins: { socketgd: { rules: { layers, "no-import-circle": noImportCircle } } },
    rules: { "socketgd/layers": "error", "socketgd/no-import-circle": "error" },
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
