// socketgd/templates fills `{macro}` templates from a message's JSON or XML content and its metadata. It runs no code
// and fetches nothing, escapes each value for the place where the result goes, and bounds every input.
export { TEMPLATE_LIMITS } from "./limits.js";
export { render } from "./render.js";
export { escapeXml, parseXml } from "./xml.js";

export type { Escape } from "./escapes.js";
export type { RenderOptions } from "./render.js";
export type { TemplateContext } from "./values.js";
export type { XmlElement, XmlOptions, XmlValue } from "./xml.js";
