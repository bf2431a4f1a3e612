import { closeSync, mkdirSync, mkdtempSync, openSync, readdirSync, renameSync, rmSync } from "node:fs";
import { existsSync, fsyncSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import type { RootDatabase } from "lmdb";
import { SocketGDError } from "../../protocol/errors.js";
import { STORE_FORMAT_VERSION } from "../../transport/persistence/store.js";
import { hasSoundHeader, hasSoundPages } from "./soundness.js";

export type Lmdb = typeof import("lmdb");
export type Root = RootDatabase<unknown, Buffer>;

/** The store is this folder inside the user's. Its name gives the format, so a newer one is refused unopened. */
const STORE_FOLDER = `socketgd-v${STORE_FORMAT_VERSION}`;
const ANY_STORE_FOLDER = /^socketgd-v(\d+)$/;

export const DATA_FILE = "data.mdb";
const LOCK_FILE = "lock.mdb";
/** Room for about 250 processes. */
const LOCK_FILE_BYTES = 16_384;

/** This key tells our data file from another program's. Its lmdb version counts the transactions. */
export const MARK = Buffer.from("\0socketgd");

export function storeIn(directory: string): string {
  return join(directory, STORE_FOLDER);
}

/** The path of the store in that directory, if there is one. */
export function findStore(directory: string): string | undefined {
  let entries: string[];
  try {
    entries = readdirSync(directory);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return undefined;
    throw error;
  }
  const newest = Math.max(...entries.flatMap((entry) => ANY_STORE_FOLDER.exec(entry)?.[1] ?? []).map(Number));
  if (newest > STORE_FORMAT_VERSION) {
    const message = `The store in ${directory} has format ${newest}, and this socketgd reads format ${STORE_FORMAT_VERSION}.`;
    throw new SocketGDError("STORE_FORMAT", `${message} Upgrade socketgd.`);
  }
  return entries.includes(STORE_FOLDER) ? storeIn(directory) : undefined;
}

/** Builds the store aside and renames it into place, so no crash, full disk or second process meets half of one. */
export async function createStore(lmdb: Lmdb, directory: string): Promise<string> {
  const path = storeIn(directory);
  const firstMade = mkdirSync(directory, { recursive: true, mode: 0o700 });
  const staging = mkdtempSync(join(directory, ".socketgd-new-"));
  try {
    // lmdb would make this file sparse and map it, which on a full disk ends the process.
    writeFileSync(join(staging, LOCK_FILE), Buffer.alloc(LOCK_FILE_BYTES), { mode: 0o600 });
    const root = openRoot(lmdb, staging);
    try {
      root.putSync(MARK, STORE_FORMAT_VERSION, 0);
    } finally {
      await root.close();
    }
    syncFolder(staging);
    renameSync(staging, path);
  } catch (error) {
    rmSync(staging, { recursive: true, force: true });
    if (!existsSync(path)) throw error;
  }
  syncFolder(directory);
  for (let made = directory; firstMade && made.startsWith(firstMade); made = dirname(made)) syncFolder(dirname(made));
  return path;
}

function syncFolder(path: string): void {
  // Windows cannot open a folder.
  if (process.platform === "win32") return;
  const fd = openSync(path, "r");
  try {
    fsyncSync(fd);
  } finally {
    closeSync(fd);
  }
}

function openRoot(lmdb: Lmdb, path: string): Root {
  const options = {
    path,
    noSubdir: false,
    permissionsMode: 0o600,
    keyEncoding: "binary" as const,
    useVersions: true,
    // Plain MessagePack.
    useRecords: false,
    // With overlapping, a commit resolves and is visible before it is on disk.
    overlappingSync: false,
    // lmdb's own batching leaves a promise to reject unhandled when a commit fails.
    eventTurnBatching: false,
    txnStartThreshold: -1,
  };
  return lmdb.open<unknown, Buffer>(options);
}

export function damaged(path: string, cause?: unknown): SocketGDError {
  const message = `${join(path, DATA_FILE)} is missing, damaged or not socketgd's.`;
  return new SocketGDError("STORE_FORMAT", `${message} Restore it, or move ${path} away to start empty.`, { cause });
}

export function openChecked(lmdb: Lmdb, path: string): Root {
  if (!statSync(join(path, DATA_FILE), { throwIfNoEntry: false })?.isFile()) throw damaged(path);
  // For writing, so that a lack of permission is an ordinary error here and not lmdb's to handle.
  const fd = openSync(join(path, DATA_FILE), "r+");
  let root: Root | undefined;
  try {
    if (!hasSoundHeader(fd)) throw damaged(path);
    root = openRoot(lmdb, path);
    const reading = root.useReadTransaction();
    try {
      if (!hasSoundPages(fd) || !root.doesExist(MARK)) throw damaged(path);
    } finally {
      reading.done();
    }
    return root;
  } catch (error) {
    void root?.close();
    throw error;
  } finally {
    closeSync(fd);
  }
}
