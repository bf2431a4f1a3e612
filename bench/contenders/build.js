// The build of socketgd that this process measures: dist/, unless the parent names other files for the entry points.
const urls = JSON.parse(process.env.BENCH_ENTRY_URLS ?? "{}");
const load = (specifier) => import(urls[specifier] ?? specifier);

export const { SocketGD } = await load("socketgd");
export const { FileStore } = await load("socketgd/file");
export const { RedisStore } = await load("socketgd/redis");
export const { createHub } = await load("socketgd/server");

/** On demand, as the released build has no such store. */
export const loadPostgresStore = async () => (await load("socketgd/postgres")).PostgresStore;
