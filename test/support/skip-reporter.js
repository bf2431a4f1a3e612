import {
  hasBun,
  hasChromium,
  hasDeno,
  hasGit,
  hasJest,
  hasNest,
  hasPgBouncer,
  hasPostgres,
  hasRedis,
  hasWebpack,
} from "./needs.js";

/** Says what was skipped and what this machine lacks. With FAIL_ON_SKIP set, a skip fails the run. */
export class SkipReporter {
  onInit(vitest) {
    this.config = vitest.config;
  }

  onTestRunEnd(modules) {
    if (this.config.testNamePattern) return;
    const count = (module, state) => [...module.children.allTests(state)].length;
    const total = (state) => modules.reduce((sum, module) => sum + count(module, state), 0);
    const skipped = total("skipped");
    if (skipped > 0) {
      console.log("Skipped tests:");
      for (const module of modules.filter((each) => count(each, "skipped") > 0)) {
        console.log(`  ${count(module, "skipped")} in ${module.relativeModuleId}`);
      }
      const needs = {
        "redis-server": hasRedis,
        PostgreSQL: hasPostgres,
        PgBouncer: hasPgBouncer,
        Chromium: hasChromium,
        git: hasGit,
        Bun: hasBun,
        Deno: hasDeno,
        Jest: hasJest,
        webpack: hasWebpack,
        NestJS: hasNest,
      };
      const missing = Object.keys(needs).filter((name) => !needs[name]);
      if (missing.length > 0) {
        console.log(`Not on this machine: ${missing.join(", ")}. "npm run test:all" installs what is missing.`);
      }
      if (process.env.FAIL_ON_SKIP) {
        console.log("A skipped test fails this run.");
        process.exitCode = 1;
      }
    }
    // A file that fails to load, or in a hook, has no failed test to count.
    const brokenFiles = modules.filter((module) => !module.ok() && count(module, "failed") === 0).length;
    console.log(`${total("passed")} passed, ${total("failed") + brokenFiles} failed, ${skipped} skipped`);
  }
}
