// What the core file has in place of the stores, src/transport/keeper.ts and src/transport/claim.ts.
import { SocketGDError } from "../src/protocol/errors.js";

export class NoStore {
  constructor() {
    throw new SocketGDError("MISSING_DEPENDENCY", "socketgd.core.js has no stores. Load socketgd.js in its place.");
  }
}

/** Only a SocketGD with a store gets to either, and to the keeper first. */
export { NoStore as Keeper, NoStore as claimName };
