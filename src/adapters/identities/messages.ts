import { badIdentity, fieldsOf, idOf, listOf, modeOf, type Mode } from "./checks.js";
import { canonicalIri, dataReference, parseDataReference, parseIri } from "./references.js";
import type { DataReference, ReferenceParts } from "./references.js";

/** This header holds an id that is the same each time one published record is sent. */
export const PUBLICATION_HEADER = "socketgd-publication";

const MAX_LINKS = 1000;

export interface Link {
  readonly iri: string;
  readonly externalId: string;
  readonly deleteLink?: boolean;
}

export interface LinkIdentities {
  readonly integrationKey: string;
  readonly linkIdentities: readonly Link[];
}

export interface PublishResponse {
  readonly linkIdentities?: LinkIdentities;
  readonly publishStatus: "SUCCESS" | "FAILURE";
  readonly error?: { readonly code: string; readonly message: string };
}

export interface LinkRequest {
  readonly dataId: DataReference;
  readonly mode: Mode;
  readonly linkIdentities: LinkIdentities;
}

/** Fields that are not listed travel unchanged. */
// eslint-disable-next-line @typescript-eslint/no-explicit-any -- the data's shape is the caller's choice
export interface RecordMessage<Data = any> {
  readonly dataAction?: string;
  readonly integrationKey?: string;
  readonly schemaName?: string;
  readonly shapeName?: string;
  /** The default is LIVE. */
  readonly mode?: Mode;
  readonly dataId?: ReferenceParts;
  readonly data?: Data;
  readonly [field: string]: unknown;
}

/** Builds the checked `linkIdentities` block of a reply, a link request or an event log. */
export function linkIdentities(integrationKey: string, links: readonly Link[]): LinkIdentities {
  return {
    integrationKey: idOf(integrationKey, "integrationKey"),
    linkIdentities: listOf(links, "linkIdentities", MAX_LINKS).map(({ iri, externalId, deleteLink }) => {
      if (typeof (deleteLink ?? false) !== "boolean") throw badIdentity("Set deleteLink to true or false.");
      const link = { iri: canonicalIri(iri), externalId: idOf(externalId, "externalId") };
      return deleteLink ? { ...link, deleteLink: true } : link;
    }),
  };
}

export function parseLinks(value: unknown): LinkIdentities {
  const block = fieldsOf(value, "linkIdentities");
  return linkIdentities(block.integrationKey as string, block.linkIdentities as Link[]);
}

/** Builds the body of a call to the link API. Its `dataId` is the first link's record. */
export function linkRequest(integrationKey: string, links: readonly Link[], mode?: Mode): LinkRequest {
  const block = linkIdentities(integrationKey, links);
  const [first] = block.linkIdentities;
  if (!first) throw badIdentity("Pass at least one link.");
  return { dataId: dataReference({ iri: first.iri }), mode: modeOf(mode), linkIdentities: block };
}

export function parseLinkRequest(value: unknown): LinkRequest {
  const { dataId, mode, linkIdentities } = fieldsOf(value, "the link request");
  return { dataId: parseDataReference(dataId), mode: modeOf(mode), linkIdentities: parseLinks(linkIdentities) };
}

export function httpStatusOf({ publishStatus }: PublishResponse): 200 | 500 {
  return publishStatus === "SUCCESS" ? 200 : 500;
}

/** Gathers a record's ids from `dataId` and `data.externalIdentity`. Throws IDENTITY_MISSING if it has none. */
export function referenceOf(record: RecordMessage): DataReference {
  const { dataId, data } = fieldsOf(record, "the record");
  const given = fieldsOf(dataId ?? {}, "dataId");
  const { "@type": type, externalIdentity } = (data ?? {}) as Record<string, unknown>;
  const shapeName = given.shapeName ?? record.shapeName ?? (given.iri ? parseIri(given.iri as string).type : type);
  const inData = listOf(externalIdentity, "data.externalIdentity")
    .filter(({ internalType }) => (internalType ?? shapeName) === shapeName)
    .map(({ externalSystemCode, externalId }) => ({ integrationKey: externalSystemCode, externalId }));
  const all = [...listOf(given.externalIdentities, "externalIdentities"), ...inData];
  const unique = new Map(
    all.map((each) => [
      JSON.stringify([idOf(each.integrationKey, "integrationKey"), idOf(each.externalId, "externalId")]),
      each,
    ]),
  );
  const externalIdentities = [...unique.values()];
  return parseDataReference({ schemaName: record.schemaName, ...given, shapeName, externalIdentities });
}
