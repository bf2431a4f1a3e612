import { SocketGDError } from "../../protocol/errors.js";
import type { Session } from "./session.js";

const RISKS: Record<string, string> = {
  fsync: "a power cut can damage the whole database",
  synchronous_commit: "a crash of PostgreSQL can lose messages and transactions that were acked",
};

export async function unsafeSettings(session: Session): Promise<SocketGDError[]> {
  const rows = await session.query(
    "select name from pg_catalog.pg_settings where name = any ($1) and setting = 'off' order by name",
    [Object.keys(RISKS)],
  );
  return rows.map(([name]) => {
    const text = `PostgreSQL has ${String(name)} off, so ${RISKS[name as string]}. Turn it on.`;
    return new SocketGDError("STORE_UNSAFE", text);
  });
}
