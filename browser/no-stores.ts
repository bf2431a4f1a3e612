// What the core file has in place of the stores, and of persistence.ts and claim.ts in src/transport/persistence.
import { SocketGDError } from "../src/protocol/errors.js";

export class NoStore {
  constructor() {
    throw new SocketGDError("MISSING_DEPENDENCY", "socketgd.core.js has no stores. Load socketgd.js in its place.");
  }
}

/** Only a SocketGD with a store gets to either, and to `Persistence` first. */
export { NoStore as Persistence, NoStore as claimName };
