// A built script-tag file, standing in for the package. vitest.config.js says which one.
import "socketgd-script-tag";

export const { SocketGD, SocketGDError, MemoryStore } = globalThis.SocketGD;
