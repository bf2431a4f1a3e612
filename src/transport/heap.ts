// An import would break every bundle for a page.
const v8 = (globalThis as { process?: Partial<NodeJS.Process> }).process?.getBuiltinModule?.("node:v8");

/** The most that this process's heap may hold. A page cannot tell, and is taken to have what Node usually has. */
export const HEAP_LIMIT_BYTES = v8?.getHeapStatistics?.().heap_size_limit || 4 * 2 ** 30;
