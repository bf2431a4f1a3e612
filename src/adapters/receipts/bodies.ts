import type { HttpResponse } from "../delivery/index.js";
import { toJson } from "../shared/encoding.js";
import { invalid } from "../shared/errors.js";
import { escapeXml, parseXml } from "../templates/index.js";

export interface BodyOptions {
  /** The default is "json". */
  readonly format?: "json" | "xml" | "soap";
  /** This element goes around the message. XML needs it, and for SOAP it is usually the operation. */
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

export const CONTENT_TYPES = {
  json: "application/json",
  xml: "application/xml; charset=utf-8",
  soap: "text/xml; charset=utf-8",
};
const SOAP_NAMESPACE = "http://schemas.xmlsoap.org/soap/envelope/";
const XML_NAME = /^([\p{L}_][\p{L}\p{Nd}_.-]*:)?[\p{L}_][\p{L}\p{Nd}_.-]*$/u;
const MAX_FAULT_LENGTH = 4096;

const isNode = (value: unknown): value is Node => typeof value === "object" && value !== null;

function xmlName(name: string): string {
  if (XML_NAME.test(name)) return name;
  throw invalid(
    `${JSON.stringify(name.slice(0, 50))} cannot be an XML name. Rename it in the callout's body function.`,
  );
}

/** Keys are elements, "@name" is an attribute, "#text" is text, and an array repeats its element. */
function element(name: string, value: unknown): string {
  if (Array.isArray(value)) return value.map((item) => element(name, item)).join("");
  const attributes = Object.entries(isNode(value) ? value : {})
    .filter(([key]) => key.startsWith("@"))
    .map(([key, text]) => ` ${xmlName(key.slice(1))}="${escapeXml(String(text))}"`);
  return `<${xmlName(name)}${attributes.join("")}>${inside(value)}</${name}>`;
}

function inside(value: unknown): string {
  if (!isNode(value)) return escapeXml(String(value ?? ""));
  const children = Object.entries(value).filter(([key]) => !key.startsWith("@"));
  return children.map(([key, child]) => (key === "#text" ? escapeXml(String(child)) : element(key, child))).join("");
}

export function requestBody(
  message: unknown,
  { format = "json", root, namespace, body, soapHeader }: BodyOptions,
): string {
  const json = toJson(body ? body(message) : message);
  if (format === "json") return json;
  const data: unknown = JSON.parse(json);
  if (!isNode(data) || Array.isArray(data)) throw invalid("An XML or SOAP callout needs an object as its body.");
  let xml = root ? element(root, { ...data, ...(namespace && { "@xmlns": namespace }) }) : inside(data);
  if (format === "soap") {
    const header = soapHeader ? element("soap:Header", JSON.parse(toJson(soapHeader(message)))) : "";
    xml = `<soap:Envelope xmlns:soap="${SOAP_NAMESPACE}">${header}<soap:Body>${xml}</soap:Body></soap:Envelope>`;
  }
  return `<?xml version="1.0" encoding="utf-8"?>${xml}`;
}

function child(node: unknown, name: string): unknown {
  return isNode(node) ? node[name] : undefined;
}

function textIn(node: unknown): string {
  return String((isNode(node) ? node["#text"] : node) ?? "").trim();
}

function textOf({ body, headers }: HttpResponse): string {
  const charset = /charset="?([\w-]+)/i.exec(headers["content-type"] ?? "")?.[1];
  try {
    return new TextDecoder(charset).decode(body);
  } catch {
    return body.toString();
  }
}

export function readResponse(response: HttpResponse, format: BodyOptions["format"]): { body: unknown; fault?: string } {
  const text = textOf(response);
  const statesCharset = /charset=/i.test(response.headers["content-type"] ?? "");
  let body: unknown;
  try {
    body = /^\s*[[{"]/.test(text)
      ? JSON.parse(text)
      : parseXml(statesCharset ? text : response.body, { removeNamespaces: true });
  } catch {
    body = text;
  }
  const soapBody = child(child(body, "Envelope"), "Body");
  const fault = child(soapBody, "Fault");
  if (fault !== undefined) {
    const said =
      textIn(child(fault, "faultstring")) || textIn(child(fault, "faultcode")) || "A SOAP fault with no text.";
    return { body: soapBody, fault: said.slice(0, MAX_FAULT_LENGTH) };
  }
  // A login page with the status 200, or a fault that cannot be read, is not a success.
  if (format === "soap" && soapBody === undefined && text.trim() !== "" && response.status < 300) {
    return { body: text, fault: "The answer is not a SOAP envelope." };
  }
  return { body: soapBody ?? body };
}
