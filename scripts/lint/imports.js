// What the lint rules about imports share.
import { dirname, resolve } from "node:path";

/** The source file that a relative specifier names. */
export const sourceOf = (importer, specifier) => resolve(dirname(importer), specifier).replace(/\.js$/, ".ts");

/** An ESLint rule that reports each import, re-export and type import for which `faultOf` returns a message. */
export const importRule = (faultOf) => ({
  meta: { type: "problem", schema: [] },
  create: (context) => ({
    "ImportDeclaration, ImportExpression, ExportNamedDeclaration, ExportAllDeclaration, TSImportType"({ source }) {
      const message = typeof source?.value === "string" && faultOf(context.filename, source.value, context.cwd);
      if (message) context.report({ node: source, message });
    },
  }),
});
