// `npm run chaos`. `--short` is the form that the test suite runs. Each run describes its other flags.
await import(process.argv.includes("--postgres") ? "./postgres/run.js" : "./redis-run.js");
