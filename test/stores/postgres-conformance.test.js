import { randomUUID } from "node:crypto";
import pg from "pg";
import { PostgresStore } from "socketgd/postgres";
import { testStore } from "socketgd/testing";
import { afterAll, beforeAll, describe, test } from "vitest";
import { hasPgBouncer, hasPostgres } from "../support/needs.js";
import { startPgBouncer, startPostgres } from "../support/postgres.js";

const UNUSUAL_SETTINGS = "-c default_transaction_isolation=serializable -c bytea_output=escape -c search_path=";

describe.skipIf(!hasPostgres)("PostgresStore", () => {
  let postgres;
  beforeAll(async () => void (postgres = await startPostgres()));
  afterAll(() => postgres?.stop());

  function conforms(target, schemaOf = randomUUID) {
    let schema;
    const reopen = () => new PostgresStore(target(), { schema });
    testStore({ test, reopen, open: () => ((schema = schemaOf()), reopen()) });
  }

  describe("with a URL", () => conforms(() => postgres.url));

  describe("with a pool of one that has unusual settings, and an awkward schema", () => {
    let pool;
    const types = { getTypeParser: () => () => "spoilt" };
    beforeAll(
      () => void (pool = new pg.Pool({ connectionString: postgres.url, max: 1, options: UNUSUAL_SETTINGS, types })),
    );
    afterAll(() => pool.end());
    conforms(
      () => pool,
      () => `A"'; $$ \\ $1 é, ${randomUUID()}`,
    );
  });

  describe.skipIf(!hasPgBouncer)("through PgBouncer in transaction mode", () => {
    let bouncer;
    beforeAll(async () => void (bouncer = await startPgBouncer(postgres)));
    afterAll(() => bouncer?.stop());
    conforms(() => bouncer.url);
  });
});
