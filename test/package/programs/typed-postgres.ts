import type { Pool, PoolClient } from "pg";
import type { Server } from "socket.io";
import { PostgresStore } from "socketgd/postgres";
import { createHub } from "socketgd/server";

interface FromClients {
  order: (order: { sku: string }, reply: (id: number) => void) => void;
}

interface ToClients {
  cook: (dish: { id: number }, reply: (minutes: number) => void) => void;
}

/** Unlike an assignment, this also fails for `any`. */
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;

export function serve(io: Server, pool: Pool): void {
  const store = new PostgresStore(pool, { schema: "shop" });
  const hub = createHub<FromClients, ToClients>(io, { store });

  hub.on("peer", (peer) => {
    peer.handle(
      "order",
      store.transactional(async (order, { transaction }) => {
        true satisfies Same<typeof order, { sku: string }>;
        true satisfies Same<typeof transaction, PoolClient>;
        const { rows } = await transaction.query<{ id: number }>("insert into orders values ($1)", [order.sku]);
        await hub.to("kitchen").enqueue("cook", rows[0], { transaction });
        await hub.in("kitchens").enqueue("cook", rows[0], { transaction });
        await peer.enqueue("cook", rows[0], { transaction });
        // @ts-expect-error The payload has the wrong type.
        await hub.to("kitchen").enqueue("cook", order, { transaction });

        await hub.to("kitchen").emitWithAck("cook", rows[0], { ttlMs: 1000 });
        // @ts-expect-error No reply can come before the commit.
        await hub.to("kitchen").emitWithAck("cook", rows[0], { transaction });
        await peer.emitWithAck("cook", rows[0], { ttlMs: 1000 });
        // @ts-expect-error No reply can come before the commit.
        await peer.emitWithAck("cook", rows[0], { transaction });
        return rows[0].id;
      }),
    );

    const inWords = store.transactional(async (order: { sku: string }) => order.sku);
    // @ts-expect-error The reply is a number.
    peer.handle("order", inWords);
  });
}
