// Uses each store from CommonJS. Its arguments are a folder and a Redis URL.
const { FileStore } = require("socketgd/file");
const { RedisStore } = require("socketgd/redis");

async function main() {
  for (const store of [new FileStore(process.argv[2]), new RedisStore(process.argv[3])]) {
    await store.describe("ann");
    await store.close();
  }
  console.log("both answered");
}

main();
