import fc from "fast-check";
import { Settings } from "luxon";
import { escapeXml, parseXml, render, TEMPLATE_LIMITS } from "socketgd/templates";
import { describe, expect, onTestFinished, test } from "vitest";

const order = { order: { lines: [{ first: "Kettle" }, { second: "Teapot" }], buyer: "Zoë" } };
const json = JSON.stringify(order);
const xml = "<memo><to>Stores</to><subject>Restock</subject></memo>";
const now = new Date("2024-07-04T06:05:09.120Z");
const context = { content: json, fileName: "invoice.pdf", interchangeId: "run-7", now };
const failsWith = (code) => expect.objectContaining({ code });
const withValue = (template, v, escape) => render(template, { content: { v } }, { escape });
const anyText = fc.oneof(
  fc.string({ unit: "binary" }),
  fc.string({ unit: fc.constantFrom(..."./\\?#@:%2e \r\n\0<>&\"'{}|\ud800") }),
);

describe("keywords", () => {
  const pairs = { cart: json, "a.b": "dotted" };
  test.each([
    ["{filename}", {}, "invoice"],
    ["{filename}", { fileName: undefined }, ""],
    ["{filename}", { fileName: "C:\\in\\logs.tar.gz" }, "logs.tar"],
    ["{filename}", { fileName: ".env" }, ".env"],
    ["{interchange}", {}, "run-7"],
    ["{file:order.lines[1].second}", {}, "Teapot"],
    ["{file:order.lines[0]}", { content: order }, '{"first":"Kettle"}'],
    ["{ FILE : order.buyer }", {}, "Zoë"],
    ["{file:memo.subject}", { content: xml }, "Restock"],
    ['{file:[0]["a.b"]}', { content: '[{"a.b":false}]' }, "false"],
    ["{metadata:InboundFileName}", { fileName: undefined }, "filename"],
    ["{metadata:InboundFileName}", { metadata: { InboundFileName: "in.csv" } }, "in.csv"],
    ["{metadata:ManualResendCount}", { metadata: { manualResendCount: 0 } }, "0"],
    ["{metadata:DataCollection.site}", { metadata: { DataCollection: { site: "Oslo" } } }, "Oslo"],
    ["{metadata:Started | date: yyyyMMdd}", { metadata: { Started: now } }, "20240704"],
    ["{datacollection:a.b}", { dataCollection: pairs }, "dotted"],
    ["{datacollection#json:cart.order.lines[0].first}", { dataCollection: pairs }, "Kettle"],
    ["{userDefinedProperties:cart}", { userDefinedProperties: pairs }, json],
    ["{userdefinedproperties#json:cart.order.lines[0].first}", { userDefinedProperties: pairs }, "Kettle"],
    ["?on={date}", {}, "?on=2024-07-04T06:05:09.1200000Z"],
    ["?on={date.SetCstZone(Central Europe Standard Time).AddDays(1)}", {}, "?on=2024-07-05T08:05:09.1200000"],
  ])("%s", (template, extra, result) => {
    expect(render(`https://shop.test/${template}`, { ...context, ...extra })).toBe(`https://shop.test/${result}`);
  });

  test("each guid is new", () => {
    const [first, second] = render("{guid} {guid}").split(" ");
    expect(first).toMatch(/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/);
    expect(second).not.toBe(first);
  });

  test("other braces are text", () => {
    expect(render('{"id":"{interchange}","x":{},"y":"{!Name}"}', context)).toBe('{"id":"run-7","x":{},"y":"{!Name}"}');
  });
});

describe("dates", () => {
  test.each([
    [".AddSeconds(-10).AddMinutes(1).AddHours(+2)", "2024-07-04T08:05:59"],
    [".addyears(1).ADDMONTHS(-7)", "2024-12-04T06:05:09"],
    [".AddDays(27).AddMonths(-5)", "2024-02-29T06:05:09"],
    [".SetCstZone(Asia/Kolkata)", "2024-07-04T11:35:09"],
    [".SetCstZone(W. Europe Standard Time)", "2024-07-04T08:05:09"],
    [".SetCstZone(Central Standard Time (Mexico))", "2024-07-04T00:05:09"],
    [".SetCstZone(Europe/Oslo).AddMonths(6)", "2025-01-04T08:05:09"],
    [".AddMonths(6).SetCstZone(Europe/Oslo)", "2025-01-04T07:05:09"],
  ])("date%s", (methods, result) => expect(render(`{date${methods} | date: s}`, context)).toBe(result));

  test.each([
    ["dd.MM.yyyy HH.mm.ss", "03.02.2025 14.07.08"],
    ["d", "02/03/2025"],
    ["D", "Monday, 03 February 2025"],
    ["f", "Monday, 03 February 2025 14:07"],
    ["F", "Monday, 03 February 2025 14:07:08"],
    ["g", "02/03/2025 14:07"],
    ["G", "02/03/2025 14:07:08"],
    ["M", "February 03"],
    ["o", "2025-02-03T14:07:08.0450670-03:30"],
    ["R", "Mon, 03 Feb 2025 17:37:08 GMT"],
    ["s", "2025-02-03T14:07:08"],
    ["t", "14:07"],
    ["T", "14:07:08"],
    ["u", "2025-02-03 17:37:08Z"],
    ["U", "Monday, 03 February 2025 17:37:08"],
    ["Y", "2025 February"],
    ["d dd ddd dddd M MM MMM MMMM", "3 03 Mon Monday 2 02 Feb February"],
    ["y yy yyy yyyy yyyyy gg", "25 25 2025 2025 02025 A.D."],
    ["h hh H HHH m mm s ss t tt", "2 02 14 14 7 07 8 08 P PM"],
    ["f fff fffffff FFFF FFFFFFF", "0 045 0450670 045 045067"],
    ["ss.F", "08"],
    ["z zz zzz K", "-3 -03 -03:30 -03:30"],
    ["%d", "3"],
    ["'day|' d \"of\" \\M\\|M", "day| 3 of M|2"],
  ])("the format %s", (format, result) => {
    expect(withValue(`{file:v | date: ${format}}`, "2025-02-03T14:07:08.045067-03:30")).toBe(result);
  });

  test("a value without a zone keeps its clock reading and all seven digits", () => {
    expect(withValue("{file:v | date: o}", "2025-02-03T00:07:08.1234567")).toBe("2025-02-03T00:07:08.1234567");
    expect(withValue("{file:v | date: hh tt}", "2025-02-03")).toBe("12 AM");
  });

  test("the application's luxon settings change nothing", () => {
    const { defaultLocale, defaultZone, throwOnInvalid } = Settings;
    onTestFinished(() => void Object.assign(Settings, { defaultLocale, defaultZone, throwOnInvalid }));
    Object.assign(Settings, { defaultLocale: "de", defaultZone: "Asia/Tokyo", throwOnInvalid: true });
    expect(render("{date | date: MMMM HH}", context)).toBe("July 06");
    expect(withValue("{file:v | date: d | error: remove}", "2025-02-30")).toBe("");
  });
});

describe("pipes", () => {
  test("string", () => {
    expect(withValue("{file:v | string: toUpper}/{file:v|STRING:tolower}", "Blue Mug")).toBe("BLUE MUG/blue mug");
    expect(render("{date | date: MMM | string: toUpper}", context)).toBe("JUL");
  });

  test.each([
    "file:order.missing",
    "file:order.lines[2]",
    "file:order..buyer",
    "file:order.constructor",
    "file:__proto__",
    "file:order.lines.length",
    "file:order.buyer[0]",
    "metadata:toString",
    "datacollection:constructor",
    "file:order.buyer | date: d",
    "date | date: Q",
    "date | date: ffffffff",
    "date.AddDays(x)",
    "date.AddYears(9000)",
    "date.SetCstZone(Nowhere)",
    "guid | shout",
    "nonsense",
  ])("error decides what becomes of {%s}", (macro) => {
    const result = (pipe) => render(`<{${macro}${pipe}}>`, context);
    expect(result("")).toBe(`<{${macro}}>`);
    expect(result(" | error: ignore")).toBe(`<{${macro} | error: ignore}>`);
    expect(result(" | error: remove")).toBe("<>");
    expect(result(" | error: fallback It's not known: sorry")).toBe("<It's not known: sorry>");
    expect(() => result(" | error: terminate")).toThrow(failsWith("MACRO_FAILED"));
  });

  test("a misspelt error pipe or option is refused", () => {
    expect(() => render("{guid | error: terminat}")).toThrow(failsWith("TEMPLATE_INVALID"));
    expect(() => render("", {}, { escape: "uri" })).toThrow(failsWith("INVALID_ARGUMENT"));
    expect(() => render("", {}, { escapes: "url" })).toThrow(failsWith("INVALID_ARGUMENT"));
    expect(() => render("", { now: "today" })).toThrow(failsWith("INVALID_ARGUMENT"));
  });
});

describe("content", () => {
  const read = (content, path = "a.b") => render(`{file:${path} | error: terminate}`, { content });
  const utf16 = (text) => Buffer.from(text, "utf16le");

  test.each(['{"a":{"b":"Zoë €"}}', '<?xml version="1.0" encoding="UTF-16"?>\r\n<a><b>Zoë €</b></a>'])(
    "%j reads the same in each Unicode form",
    (text) => {
      const forms = [text, `\ufeff${text}`].flatMap((each) => [
        each,
        Buffer.from(each),
        utf16(each),
        utf16(each).swap16(),
      ]);
      for (const form of [...forms, new TextEncoder().encode(text).buffer]) expect(read(form)).toBe("Zoë €");
    },
  );

  test("empty content is named as the cause", () => {
    for (const content of ["", Buffer.from("\ufeff\r\n")]) expect(() => read(content)).toThrow(/is empty/);
  });

  test("a declared encoding is used, and an undeclared one is not guessed", () => {
    const body = "<a><b>Zo\xeb \x80</b></a>";
    expect(read(Buffer.from(`<?xml version='1.0' encoding='windows-1252'?>${body}`, "latin1"))).toBe("Zoë €");
    expect(() => read(Buffer.from(body, "latin1"))).toThrow(/cannot be read as utf-8/);
  });

  test.each(["007", "1.50", "1e3", "12345678901234567890", "true"])("%s stays as written", (value) => {
    expect(read(`<a><b>${value}</b></a>`)).toBe(value);
    expect(read(`<a b="${value}"/>`, "a.@b")).toBe(value);
    const literal = value === "007" ? '"007"' : value;
    expect(read(`{"a":{"b":${literal}}}`)).toBe(value);
    expect(read(`{"a":{"b":${literal}}}`, "a")).toBe(`{"b":${literal}}`);
  });

  test.each([
    ['<a><b unit="kg">\n  5\n</b></a>', "a.b", "5"],
    ["<a><b>1</b><b>2</b></a>", "a.b[1]", "2"],
    ["<a><b>1</b></a>", "a.b[0]", "1"],
    ['<s:a xmlns:s="urn:s"><s:b>1</s:b></s:a>', "a.b", "1"],
    ["<a><b>&amp;lt; &#233;&#x1F600;<![CDATA[ &amp; <c> ]]></b></a>", "a.b", "&lt; é😀 &amp; <c> "],
    ["<a><constructor>1</constructor><__proto__/></a>", "a.constructor", "1"],
    ['<!DOCTYPE a SYSTEM "a.dtd"><!-- note --><a><b/></a>', "a.b", ""],
  ])("%j", (content, path, result) => expect(read(content, path)).toBe(result));

  test.each([
    '<!DOCTYPE a [<!ENTITY e SYSTEM "outside.txt">]><a>&e;</a>',
    '<!DOCTYPE a [<!ENTITY e "text">]><a>&e;</a>',
    "<a><b></a>",
    "<a/><b/>",
    "",
  ])("parseXml refuses %j", (content) => expect(() => parseXml(content)).toThrow(failsWith("CONTENT_INVALID")));

  test("parseXml can drop namespaces", () => {
    const content = '<s:a xmlns:s="urn:s" s:id="1"><s:b>1</s:b><s:b>2</s:b></s:a>';
    expect(parseXml(content, { removeNamespaces: true })).toEqual({ a: { "@id": "1", b: ["1", "2"] } });
  });

  test("limits hold whatever the error pipe says", () => {
    const { maxTemplateChars, maxContentBytes, maxNestingLevels } = TEMPLATE_LIMITS;
    const quiet = (content) => () => render("{file:a | error: remove}", { content });
    const nested = (levels) => ["<a>".repeat(levels) + "</a>".repeat(levels), "[".repeat(levels) + "]".repeat(levels)];
    expect(() => render("x".repeat(maxTemplateChars + 1))).toThrow(failsWith("TEMPLATE_TOO_LARGE"));
    expect(() => withValue("{file:v}".repeat(9), "x".repeat(2 ** 20))).toThrow(failsWith("TEMPLATE_TOO_LARGE"));
    expect(quiet(Buffer.alloc(maxContentBytes + 1))).toThrow(failsWith("CONTENT_TOO_LARGE"));
    for (const content of nested(maxNestingLevels)) expect(quiet(content)()).toBe("");
    const deepObject = { a: JSON.parse(nested(200)[1]) };
    for (const content of [...nested(maxNestingLevels + 1), ...nested(500_000), deepObject]) {
      expect(quiet(content)).toThrow(failsWith("CONTENT_TOO_DEEP"));
    }
  });
});

describe("a value stays text", () => {
  const check = (...args) => fc.assert(fc.property(...args), { numRuns: 500 });

  test("it is never expanded again", () => {
    expect(withValue("{file:v}", "{guid} $& $1")).toBe("{guid} $& $1");
    check(anyText, (v) => withValue("a{file:v}b", v) === `a${v}b`);
  });

  test("in a URL", () => {
    expect(withValue("https://shop.test/{file:v}", "a/b c?", "url")).toBe("https://shop.test/a%2Fb%20c%3F");
    check(fc.oneof(anyText, fc.constantFrom(".", "..")), (v) => {
      const url = new URL(withValue("https://shop.test/a/{file:v}/{file:v}{file:v}/z?q={file:v}", v, "url"));
      expect([url.host, url.pathname.split("/").length, url.hash]).toEqual(["shop.test", 5, ""]);
      expect([...url.searchParams]).toEqual([["q", v.toWellFormed()]]);
    });
  });

  test("in a URL, also when it is empty or missing", () => {
    expect(withValue("/{file:v | error: fallback none}/orders", "", "url")).toBe("/none/orders");
    expect(withValue("/a/{datacollection#json:k}/b", "", "url")).toBe("/a/{datacollection%23json:k}/b");
  });

  test.each(["https://{file:v}.shop.test/", "https://shop.test{file:v}", "//{file:v}/", "{file:v}://shop.test"])(
    "%s is refused",
    (template) => expect(() => withValue(template, "x", "url")).toThrow(failsWith("TEMPLATE_INVALID")),
  );

  test("in a header", () => {
    expect(withValue("{file:v}", "Zoë\r\nX-Role: €", "header")).toBe("Zoë X-Role: %E2%82%AC");
    check(anyText, (v) => /^[\x20-\x7e\xa0-\xff]*$/.test(withValue("{file:v}", v, "header")));
  });

  test("in a file name", () => {
    expect(withValue("out/{file:v}.log", "../a:b", "filename")).toBe("out/.._a_b.log");
    expect(withValue("{file:v}.log", "NUL", "filename")).toBe("_NUL.log");
    check(fc.oneof(anyText, fc.constantFrom("", ".", "..", ".. ")), (v) => {
      const folders = withValue("{file:v}/{file:v}{file:v}/z", v, "filename").split(/[/\\]/);
      expect(folders.map((name) => /[^. ]/.test(name))).toEqual([true, true, true]);
    });
  });

  test("in XML", () => {
    expect(escapeXml("<a b='1'>&\"\0")).toBe("&lt;a b=&apos;1&apos;&gt;&amp;&quot;\ufffd");
    check(anyText, (v) => {
      // eslint-disable-next-line no-control-regex -- the characters that XML cannot hold
      const held = v.toWellFormed().replace(/[\0-\x08\v\f\x0e-\x1f\ufffe\uffff]/g, "\ufffd");
      const document = parseXml(withValue("<a b='[{file:v}]'>[{file:v}]</a>", v, "xml"));
      expect(document).toEqual({ a: { "@b": `[${held}]`, "#text": `[${held}]` } });
    });
  });

  test("any template gives text or one of the stated errors", () => {
    const words = ["{", "{file:", "{date", "|date:", "|error:", "|string:", "remove", "order", ".AddDays(", "1", "yy"];
    const pieces = fc.string({ unit: fc.constantFrom(...words, ..."}}}|.[]()'\"\\% /"), maxLength: 20 });
    check(pieces, fc.constantFrom("none", "url", "header", "filename", "xml"), (template, escape) => {
      try {
        return typeof render(template, context, { escape }) === "string";
      } catch (error) {
        return ["TEMPLATE_INVALID", "MACRO_FAILED"].includes(error.code);
      }
    });
  });

  test("the text around a macro is kept exactly", () => {
    const text = anyText.map((each) => each.replaceAll("}", ""));
    check(
      text,
      text,
      (before, after) => render(`${before}{interchange}${after}`, context) === `${before}run-7${after}`,
    );
  });
});
