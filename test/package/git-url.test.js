import { existsSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, it } from "vitest";
import { hasGit } from "../support/needs.js";
import { copyOfCheckout, INSTALL_TIMEOUT_MS, projectWith, roundTrip, run, tested } from "./project.js";

it.skipIf(!hasGit)("builds itself when installed from a git URL", { timeout: INSTALL_TIMEOUT_MS }, async () => {
  const repository = copyOfCheckout();
  const settings = ["user.name=test", "user.email=test@example.invalid", "commit.gpgsign=false"];
  const git = (...args) => run(repository, "git", ...settings.flatMap((setting) => ["-c", setting]), ...args);
  await git("init");
  await git("add", ".");
  await git("commit", "--message", "The package");

  const url = `git+${pathToFileURL(repository)}`;
  const project = await projectWith(url, tested("socket.io"), tested("socket.io-client"));
  for (const how of ["import", "require"]) expect(await roundTrip(project, how)).toEqual({ sum: 5, sameClass: true });
  const shipped = ["dist/index.d.ts", "dist/index.d.cts", "browser/socketgd.js", "browser/socketgd.core.js"];
  expect(shipped.filter((file) => existsSync(join(project, "node_modules/socketgd", file)))).toEqual(shipped);
});
