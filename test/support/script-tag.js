// The built core file, standing in for the package in one of the projects of vitest.config.js.
import "../../browser/socketgd.core.js";

export const { SocketGD, SocketGDError, MemoryStore } = globalThis.SocketGD;
