// A LinkTable stores which external ids belong to which record. Each link has a row in both directions, and one
// transaction writes them all, so an id never belongs to two records.
import { randomUUID } from "node:crypto";
import { SocketGDError, type Store } from "../../index.js";
import { keyOf } from "../shared/encoding.js";
import { requireStore } from "../shared/errors.js";
import { KeyedMutex } from "../shared/keyed-mutex.js";
import { badIdentity, idOf, MAX_IDENTITIES, modeOf, type Mode } from "./checks.js";
import { parseLinks, referenceOf, type LinkIdentities, type RecordMessage } from "./messages.js";
import { buildIri, canonicalIri, dataReference, parseIri } from "./references.js";
import type { DataReference, ExternalIdentity } from "./references.js";
import { transact, Transaction } from "./transaction.js";

const TABLE = "identity-links";

function conflict(message: string): SocketGDError {
  return new SocketGDError("IDENTITY_CONFLICT", message);
}

function externalKey(mode: Mode, shapeName: string, { integrationKey, externalId }: ExternalIdentity): string {
  return keyOf("external", mode, shapeName, integrationKey, externalId);
}

async function identitiesOf(tx: Transaction, mode: Mode, iri: string): Promise<ExternalIdentity[]> {
  return (await tx.get<ExternalIdentity[]>(keyOf("record", mode, iri))) ?? [];
}

async function setLink(
  tx: Transaction,
  mode: Mode,
  iri: string,
  identity: ExternalIdentity,
  on: boolean,
): Promise<void> {
  const { type } = parseIri(iri);
  const key = externalKey(mode, type, identity);
  const owner = await tx.get<string>(key);
  // A repeat changes nothing, and nor does an unlink that comes after the id was replaced.
  if ((owner === iri) === on) return;
  if (on && owner) throw conflict(`The ${identity.integrationKey} id is linked to ${owner}. Unlink it there first.`);
  const identities = await identitiesOf(tx, mode, iri);
  const replaced = identities.find(({ integrationKey }) => integrationKey === identity.integrationKey);
  const kept = [...identities.filter((each) => each !== replaced), ...(on ? [identity] : [])];
  if (kept.length > MAX_IDENTITIES) throw badIdentity(`Link a record to at most ${MAX_IDENTITIES} integrations.`);
  if (replaced) await tx.set(externalKey(mode, type, replaced), undefined);
  if (on) await tx.set(key, iri);
  await tx.set(keyOf("record", mode, iri), kept.length > 0 ? kept : undefined);
}

/** Applies checked links, all or none, without waiting for a table's other calls. */
export async function applyLinks(store: Store, links: LinkIdentities, mode: Mode | undefined): Promise<void> {
  const { integrationKey, linkIdentities } = links;
  await transact(store, TABLE, async (tx) => {
    for (const { iri, externalId, deleteLink } of linkIdentities) {
      await setLink(tx, modeOf(mode), iri, { integrationKey, externalId }, !deleteLink);
    }
  });
}

/** A record has at most one id in each integration. */
export class LinkTable {
  readonly #store: Store;
  /** Two calls may name one record by different ids, so only running all calls one at a time keeps their order. */
  readonly #mutex = new KeyedMutex();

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
    const linkAll = async (tx: Transaction): Promise<DataReference & { readonly iri: string }> => {
      const owners = await Promise.all(keys.map((key) => tx.get<string>(key)));
      const named = new Set([reference.iri, ...owners].filter((each) => each !== undefined));
      const [iri = buildIri(shapeName, randomUUID()), other] = named;
      if (other) throw conflict(`The record's ids name both ${iri} and ${other}. Correct or unlink one.`);
      for (const identity of externalIdentities) {
        const { integrationKey, externalId } = identity;
        const linked = (await identitiesOf(tx, mode, iri)).find((each) => each.integrationKey === integrationKey);
        if (linked && linked.externalId !== externalId) {
          throw conflict(`${iri} has another ${integrationKey} id. Unlink that one first.`);
        }
        await setLink(tx, mode, iri, identity, true);
      }
      for (const key of alternates) await tx.set(key, iri);
      const linked = await identitiesOf(tx, mode, iri);
      return { ...dataReference({ ...reference, iri, externalIdentities: linked }), iri };
    };
    return this.#mutex.run(TABLE, () => transact(this.#store, TABLE, linkAll));
  }

  /** Applies all the links and unlinks, or none. A link replaces the record's id in that integration. */
  async apply(links: LinkIdentities, mode?: Mode): Promise<void> {
    const checked = parseLinks(links);
    await this.#mutex.run(TABLE, () => applyLinks(this.#store, checked, mode));
  }

  async identitiesOf(iri: string, mode?: Mode): Promise<ExternalIdentity[]> {
    return identitiesOf(new Transaction(this.#store, TABLE), modeOf(mode), canonicalIri(iri));
  }

  async iriOf(shapeName: string, identity: ExternalIdentity, mode?: Mode): Promise<string | undefined> {
    const checked = { ...identity, externalId: idOf(identity?.externalId, "externalId") };
    return new Transaction(this.#store, TABLE).get(externalKey(modeOf(mode), shapeName, checked));
  }
}
