import { createHash } from "node:crypto";
import { APPEND_MEMORY_MS, STORE_FORMAT_VERSION } from "../../transport/persistence/store.js";
import batch from "./batch.lua";
import common from "./common.lua";
import mailbox from "./mailbox.lua";
import memory from "./memory.lua";
import names from "./names.lua";
import tables from "./tables.lua";

const constants = `local FORMAT_VERSION, APPEND_MEMORY_MS = "${STORE_FORMAT_VERSION}", ${APPEND_MEMORY_MS}`;

/** One script serves every operation, so that calls of any kind share a round trip and keep their order. */
export const SCRIPT = [constants, common, memory, mailbox, names, tables, batch].join("\n");
export const SCRIPT_SHA = createHash("sha1").update(SCRIPT).digest("hex");
