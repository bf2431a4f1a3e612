// socketgd/identities links a record's IRI to its id in each external system. A Publisher sends records and stores the
// links that come back, and a Receiver makes sure that a record which comes again is not created again.
export { httpStatusOf, linkIdentities, linkRequest, referenceOf } from "./messages.js";
export { publishRecords } from "./publisher.js";
export { receiveRecords } from "./receiver.js";
export { buildIri, dataReference, parseDataReference, parseIri } from "./references.js";

export type { Mode } from "./checks.js";
export type { LinkTable } from "./link-table.js";
export type { Link, LinkIdentities, LinkRequest, PublishResponse, RecordMessage } from "./messages.js";
export type { Publisher, PublisherOptions } from "./publisher.js";
export type { Receiver, ReceiverOptions, RecordContext } from "./receiver.js";
export type { AlternateIdentity, DataReference, ExternalIdentity, ReferenceParts } from "./references.js";
