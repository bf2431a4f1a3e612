export { httpStatusOf, linkIdentities, linkRequest, referenceOf } from "./messages.js";
export { publishRecords } from "./publisher.js";
export { receiveRecords } from "./receiver.js";
export { buildIri, dataReference, parseDataReference, parseIri } from "./references.js";

export type { LinkTable } from "./link-table.js";
export type { Link, LinkIdentities, LinkRequest, PublishResponse, RecordMessage } from "./messages.js";
export type { Publisher, PublisherOptions } from "./publisher.js";
export type { Receiver, ReceiverOptions, RecordContext } from "./receiver.js";
export type { AlternateIdentity, DataReference, ExternalIdentity, Mode, ReferenceParts } from "./references.js";
