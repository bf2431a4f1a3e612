import { invalidArgument, requireName } from "../../transport/hosting.js";

const MAX_ROOMS = 1000;
const MAX_EXCEPTIONS = 100_000;

/** Whom a send to many is for. */
export interface Audience {
  /** Undefined for every peer. */
  readonly rooms: readonly string[] | undefined;
  readonly except?: ReadonlySet<string>;
  readonly isOnlineOnly?: boolean;
}

/** The names that an audience has turned out to be. */
export interface Recipients {
  readonly members: readonly string[];
  /** Names whose nodes have not said yet whether they are online, and those of them that turn out to be. */
  readonly late?: { readonly undecided: readonly string[]; readonly found: Promise<readonly string[]> };
}

export function audienceIn(rooms: string | Iterable<string>): Audience {
  return { rooms: [...withEach(new Set(), rooms, "room", MAX_ROOMS)] };
}

export function without(audience: Audience, names: string | Iterable<string>): Audience {
  return { ...audience, except: withEach(new Set(audience.except), names, "name", MAX_EXCEPTIONS) };
}

/** What observers see as the name of the send, and what its memory is counted under. */
export function labelOf({ rooms }: Audience): string {
  return rooms?.[0] ?? "*";
}

function withEach(set: Set<string>, given: string | Iterable<string>, what: string, max: number): Set<string> {
  const isList = typeof given === "object" && given !== null && Symbol.iterator in given;
  for (const each of isList ? given : [given]) {
    if (set.add(requireName(each, what)).size > max) throw invalidArgument(`Pass at most ${max} ${what}s.`);
  }
  return set;
}
