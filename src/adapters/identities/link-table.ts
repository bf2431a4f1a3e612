import { randomUUID } from "node:crypto";
import { SocketGDError, type Store } from "../../index.js";
import { Turns } from "../delivery/index.js";
import { parseLinks, referenceOf, type LinkIdentities, type RecordMessage } from "./messages.js";
import {
  badIdentity,
  buildIri,
  canonicalIri,
  dataReference,
  idOf,
  MAX_IDENTITIES,
  modeOf,
  parseIri,
  type DataReference,
  type ExternalIdentity,
  type Mode,
} from "./references.js";
import { Draft, keyOf, requireStore, transact } from "./rows.js";

const TABLE = "identity-links";

function conflict(message: string): SocketGDError {
  return new SocketGDError("IDENTITY_CONFLICT", message);
}

function externalKey(mode: Mode, shapeName: string, { integrationKey, externalId }: ExternalIdentity): string {
  return keyOf("external", mode, shapeName, integrationKey, externalId);
}

async function identitiesOf(draft: Draft, mode: Mode, iri: string): Promise<ExternalIdentity[]> {
  return (await draft.get<ExternalIdentity[]>(keyOf("record", mode, iri))) ?? [];
}

async function setLink(draft: Draft, mode: Mode, iri: string, identity: ExternalIdentity, on: boolean): Promise<void> {
  const { type } = parseIri(iri);
  const key = externalKey(mode, type, identity);
  const owner = await draft.get<string>(key);
  // A repeat, or an unlink that comes after the id was replaced.
  if ((owner === iri) === on) return;
  if (on && owner) throw conflict(`The ${identity.integrationKey} id is linked to ${owner}. Unlink it there first.`);
  const identities = await identitiesOf(draft, mode, iri);
  const replaced = identities.find(({ integrationKey }) => integrationKey === identity.integrationKey);
  const kept = [...identities.filter((each) => each !== replaced), ...(on ? [identity] : [])];
  if (kept.length > MAX_IDENTITIES) throw badIdentity(`Link a record to at most ${MAX_IDENTITIES} integrations.`);
  if (replaced) await draft.set(externalKey(mode, type, replaced), undefined);
  if (on) await draft.set(key, iri);
  await draft.set(keyOf("record", mode, iri), kept.length > 0 ? kept : undefined);
}

/** Applies checked links, all or none, without waiting for a table's other calls. */
export async function applyLinks(store: Store, links: LinkIdentities, mode: Mode | undefined): Promise<void> {
  const { integrationKey, linkIdentities } = links;
  await transact(store, TABLE, async (draft) => {
    for (const { iri, externalId, deleteLink } of linkIdentities) {
      await setLink(draft, modeOf(mode), iri, { integrationKey, externalId }, !deleteLink);
    }
  });
}

/** Which external ids belong to which record. A record has at most one id in each integration. */
export class LinkTable {
  readonly #store: Store;
  readonly #turns = new Turns();

  constructor(store: Store) {
    this.#store = requireStore(store);
  }

  /** Finds the record that the ids name, or gives it a new Hive ID, and links them all to it. */
  async resolve(record: RecordMessage): Promise<DataReference & { readonly iri: string }> {
    const reference = referenceOf(record);
    const { shapeName, externalIdentities = [], alternateIdentities = [] } = reference;
    const mode = modeOf(record.mode);
    const alternates = alternateIdentities.map(({ name, value }) => keyOf("alternate", mode, shapeName, name, value));
    const keys = [...externalIdentities.map((each) => externalKey(mode, shapeName, each)), ...alternates];
    const linkAll = async (draft: Draft): Promise<DataReference & { readonly iri: string }> => {
      const owners = await Promise.all(keys.map((key) => draft.get<string>(key)));
      const named = new Set([reference.iri, ...owners].filter((each) => each !== undefined));
      const [iri = buildIri(shapeName, randomUUID()), other] = named;
      if (other) throw conflict(`The record's ids name both ${iri} and ${other}. Correct or unlink one.`);
      for (const identity of externalIdentities) {
        const { integrationKey, externalId } = identity;
        const linked = (await identitiesOf(draft, mode, iri)).find((each) => each.integrationKey === integrationKey);
        if (linked && linked.externalId !== externalId) {
          throw conflict(`${iri} has another ${integrationKey} id. Unlink that one first.`);
        }
        await setLink(draft, mode, iri, identity, true);
      }
      for (const key of alternates) await draft.set(key, iri);
      const linked = await identitiesOf(draft, mode, iri);
      return { ...dataReference({ ...reference, iri, externalIdentities: linked }), iri };
    };
    return this.#inTurn(() => transact(this.#store, TABLE, linkAll));
  }

  /** Applies all the links and unlinks, or none. A link replaces the record's id in that integration. */
  async apply(links: LinkIdentities, mode?: Mode): Promise<void> {
    const checked = parseLinks(links);
    await this.#inTurn(() => applyLinks(this.#store, checked, mode));
  }

  async identitiesOf(iri: string, mode?: Mode): Promise<ExternalIdentity[]> {
    return identitiesOf(new Draft(this.#store, TABLE), modeOf(mode), canonicalIri(iri));
  }

  async iriOf(shapeName: string, identity: ExternalIdentity, mode?: Mode): Promise<string | undefined> {
    const checked = { ...identity, externalId: idOf(identity?.externalId, "externalId") };
    return new Draft(this.#store, TABLE).get(externalKey(modeOf(mode), shapeName, checked));
  }

  /** Two calls may name one record by different ids, so only taking them all in turn keeps their order. */
  #inTurn<Result>(change: () => Promise<Result>): Promise<Result> {
    return this.#turns.take(TABLE, change);
  }
}
