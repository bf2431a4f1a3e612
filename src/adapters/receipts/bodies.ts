// Makes the body of a callout's request. A value that the format cannot hold is refused, never changed or left out.
import { contentTypeOf } from "../delivery/index.js";
import { toJson } from "../shared/encoding.js";
import { invalid, textOf } from "../shared/errors.js";
import { escapeXml, fitsXml, parseXml } from "../templates/xml.js";

export const FORMATS = ["json", "xml", "soap", "raw"] as const;
export type RequestBody = string | Uint8Array;

export interface BodyOptions {
  /** The default is "json". With any other format, a body that is text or bytes is sent as it is. */
  readonly format?: (typeof FORMATS)[number];
  /** This element goes around the message. XML needs it for an object, and for SOAP it is usually the operation. */
  readonly root?: string;
  /** This is the root element's XML namespace. */
  readonly namespace?: string;
  /* eslint-disable @typescript-eslint/no-explicit-any -- the caller knows its messages */
  /** Maps the message to the body. The default is the message itself. */
  readonly body?: (message: any) => unknown;
  /** Maps the message to the elements of the SOAP Header. */
  readonly soapHeader?: (message: any) => unknown;
  /* eslint-enable @typescript-eslint/no-explicit-any */
}

type Node = Record<string, unknown>;

const SOAP_NAMESPACE = "http://schemas.xmlsoap.org/soap/envelope/";
const XML_NAME = /^([\p{L}_][\p{L}\p{Nd}_.-]*:)?[\p{L}_][\p{L}\p{Nd}_.-]*$/u;

export const isNode = (value: unknown): value is Node => typeof value === "object" && value !== null;

function unfit(name: string, problem: string): Error {
  return invalid(`${JSON.stringify(name.slice(0, 50))} ${problem}. Change it in the callout's body function.`);
}

function xmlName(name: string): string {
  if (XML_NAME.test(name)) return name;
  throw unfit(name, "cannot be an XML name");
}

function xmlText(name: string, value: unknown): string {
  if (isNode(value)) throw unfit(name, "must be text or a number");
  const text = String(value ?? "");
  if (!fitsXml(text)) throw unfit(name, "has a character that XML cannot hold");
  return escapeXml(text);
}

/** Keys are elements, "@name" is an attribute, "#text" is text, and an array repeats its element. */
function element(name: string, value: unknown): string {
  if (Array.isArray(value)) {
    if (value.some(Array.isArray)) throw unfit(name, "has an array in an array, which XML would flatten");
    return value.map((item) => element(name, item)).join("");
  }
  const attributes = Object.entries(isNode(value) ? value : {})
    .filter(([key, text]) => key.startsWith("@") && text !== null)
    .map(([key, text]) => ` ${xmlName(key.slice(1))}="${xmlText(key, text)}"`);
  return `<${xmlName(name)}${attributes.join("")}>${isNode(value) ? inside(value) : xmlText(name, value)}</${name}>`;
}

function inside(node: Node): string {
  const children = Object.entries(node).filter(([key]) => !key.startsWith("@"));
  return children.map(([key, child]) => (key === "#text" ? xmlText(key, child) : element(key, child))).join("");
}

function readyMade(content: RequestBody, format: BodyOptions["format"]): RequestBody {
  const isText = typeof content === "string";
  if (isText && /\p{Surrogate}/u.test(content))
    throw invalid("The body has half a surrogate pair, which UTF-8 cannot hold.");
  if (format === "raw") return content;
  let isEnvelope: boolean;
  try {
    isEnvelope = "Envelope" in parseXml(content, { removeNamespaces: true });
  } catch (cause) {
    throw invalid(`The body is not XML that can be sent. ${textOf(cause)}`);
  }
  if (format === "soap" && !isEnvelope) throw invalid("Pass a whole envelope as a ready-made SOAP body.");
  return content;
}

export function requestBody(
  message: unknown,
  { format = "json", root, namespace, body, soapHeader }: BodyOptions,
): RequestBody {
  const content = body ? body(message) : message;
  if (format === "json") return toJson(content);
  if (typeof content === "string") return readyMade(content, format);
  // Bytes are copied, because the caller may change them before they are stored.
  if (content instanceof Uint8Array) return readyMade(Buffer.from(content), format);
  if (format === "raw") throw invalid("A raw callout needs text or bytes as its body.");
  const data: unknown = JSON.parse(toJson(content));
  if (!isNode(data) || Array.isArray(data))
    throw invalid("An XML or SOAP callout needs an object, text or bytes as its body.");
  const needsRoot = format === "xml" || Object.keys(data).some((key) => key.startsWith("@"));
  if (needsRoot && !root) throw invalid("Set root to the element that goes around the message and has its attributes.");
  let xml = root ? element(root, { ...data, ...(namespace && { "@xmlns": namespace }) }) : inside(data);
  if (format === "soap") {
    const header = soapHeader ? element("soap:Header", JSON.parse(toJson(soapHeader(message)))) : "";
    xml = `<soap:Envelope xmlns:soap="${SOAP_NAMESPACE}">${header}<soap:Body>${xml}</soap:Body></soap:Envelope>`;
  }
  return `<?xml version="1.0" encoding="utf-8"?>${xml}`;
}

export function requestType(body: unknown, format: BodyOptions["format"]): string {
  if (format === "raw") return contentTypeOf(body);
  if (format === "json") return "application/json";
  // Bytes name their own encoding, which a charset in the header would overrule.
  return `${format === "soap" ? "text" : "application"}/xml${typeof body === "string" ? "; charset=utf-8" : ""}`;
}
