import { SocketGDError } from "../../index.js";
import { badIdentity, fieldsOf, idOf, listOf } from "./checks.js";

const IRI_BASE = "https://schema.limbergraph.com/limber/";

/** An ExternalIdentity is the record's id in one integrated system. */
export interface ExternalIdentity {
  readonly integrationKey: string;
  readonly externalId: string;
}

/** An alternate id is a field that names the record in every system, such as `{ name: "sku", value: "K-7" }`. */
export interface AlternateIdentity {
  readonly name: string;
  readonly value: string;
}

export interface DataReference {
  readonly "@type": "DataReference";
  readonly schemaName: string;
  readonly shapeName: string;
  readonly iri?: string;
  readonly externalIdentities?: readonly ExternalIdentity[];
  readonly alternateIdentities?: readonly AlternateIdentity[];
}

export interface ReferenceParts extends Partial<DataReference> {
  /** `hiveId` and `shapeName` together stand in for `iri`. */
  readonly hiveId?: string;
}

/** `type` is the record's `@type`. */
export function buildIri(type: string, hiveId: string): string {
  return `${IRI_BASE}${encodeURIComponent(idOf(type, "the type"))}#${encodeURIComponent(idOf(hiveId, "the Hive ID"))}`;
}

export function parseIri(iri: string): { type: string; hiveId: string } {
  const tail = typeof iri === "string" && iri.startsWith(IRI_BASE) ? iri.slice(IRI_BASE.length) : "";
  const [, type = "", hiveId = ""] = /^([^\s/?#]+)#([^\s#]+)$/.exec(tail) ?? [];
  try {
    return { type: idOf(decodeURIComponent(type), "type"), hiveId: idOf(decodeURIComponent(hiveId), "hiveId") };
  } catch {
    throw badIdentity(`Write the IRI as ${IRI_BASE}<type>#<Hive ID>, or use buildIri().`);
  }
}

/** Returns one spelling for each record's IRI, however its characters were escaped. */
export function canonicalIri(iri: unknown): string {
  const { type, hiveId } = parseIri(iri as string);
  return buildIri(type, hiveId);
}

/** Builds a checked reference. Throws IDENTITY_MISSING if it has no Hive, external or alternate id. */
export function dataReference(parts: ReferenceParts): DataReference {
  const { "@type": kind = "DataReference", schemaName = "limber", ...given } = fieldsOf(parts, "the data reference");
  if (kind !== "DataReference") throw badIdentity('Set the reference\'s "@type" to "DataReference".');
  const written = (given.iri ?? undefined) === undefined ? undefined : canonicalIri(given.iri);
  const type = written && parseIri(written).type;
  const shapeName = idOf(given.shapeName ?? type, "shapeName");
  const iri = (given.hiveId ?? undefined) === undefined ? written : buildIri(shapeName, given.hiveId as string);
  if (written && (type !== shapeName || iri !== written)) {
    throw badIdentity("The iri names another record than shapeName and hiveId do. Make them agree.");
  }
  const externalIdentities = listOf(given.externalIdentities, "externalIdentities").map((each) => ({
    integrationKey: idOf(each.integrationKey, "integrationKey"),
    externalId: idOf(each.externalId, "externalId"),
  }));
  const alternateIdentities = listOf(given.alternateIdentities, "alternateIdentities").map((each) => ({
    name: idOf(each.name, "an alternate id's name"),
    value: idOf(each.value, "an alternate id's value"),
  }));
  if (!iri && externalIdentities.length + alternateIdentities.length === 0) {
    throw new SocketGDError("IDENTITY_MISSING", "Give the record a Hive ID, an external id or an alternate id.");
  }
  return {
    "@type": "DataReference",
    schemaName: idOf(schemaName, "schemaName"),
    shapeName,
    ...(iri && { iri }),
    ...(externalIdentities.length > 0 && { externalIdentities }),
    ...(alternateIdentities.length > 0 && { alternateIdentities }),
  };
}

/** Checks a reference that came from outside, as an object or as JSON text. */
export function parseDataReference(value: unknown): DataReference {
  let parts = value;
  try {
    if (typeof value === "string") parts = JSON.parse(value.trim());
  } catch {
    throw badIdentity("Pass the data reference as an object or as valid JSON.");
  }
  return dataReference(parts as ReferenceParts);
}
