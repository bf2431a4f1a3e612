import { parseXml, render } from "socketgd/templates";
import { describe, expect, test } from "vitest";

const read = (content, macro) => render(`{file:${macro} | error: fallback (none)}`, { content });

describe("text", () => {
  test.each([
    ["<p>Keep <em>away <u>from</u></em> heat</p>", "Keep away from heat"],
    ["<p>\r\n  <em>Never</em> stack <em>these</em>\r\n</p>", "Never stack these"],
    ["<p>up<br/> <![CDATA[<right>]]></p>", "up <right>"],
    ["<p>fra<!-- a > b -->gi<?mark it's?>le</p>", "fragile"],
    ["<p>\r\n\r\n&#32;two\r\nlines&#13;&#10;\r\n</p>", " two\nlines\r\n"],
    ["<p> <!-- x --> &#9;😀 > 1 <?y?> </p>", "\t😀 > 1"],
    ["<p>\n<![CDATA[]]>\n</p>", ""],
    ["<p>\n  <em>only children</em>\n</p>", "(none)"],
  ])("%j reads as %j", (content, text) => expect(read(content, "p")).toBe(text));

  test("parseXml keeps the words of mixed content in order", () => {
    expect(parseXml("<p>Keep <em>dry</em> inside</p>")).toEqual({ p: { em: "dry", "#text": "Keep dry inside" } });
  });

  test("a line break or tab in an attribute is a space, unless it is a reference", () => {
    expect(read('<box label="a\r\nb\tc&#10;d"/>', "box.@label")).toBe("a b c\nd");
  });
});

describe("namespaces", () => {
  const crate = `<crate xmlns:p="urn:parts" xmlns:q="urn:parts" xmlns:t="urn:tools" xmlns:unused="urn:parts">
    <p:item>bolt</p:item><t:item>saw</t:item><q:item>nut</q:item><r:item xmlns:r="urn:parts">pin</r:item>
  </crate>`;

  test.each([
    [crate, "crate.item[1]", "nut"],
    [crate, "crate.item[2]", "pin"],
    [crate, "crate.q:item", "bolt"],
    [crate, "crate.unused:item[2]", "pin"],
    [crate, "crate.t:item", "saw"],
    [crate, "crate.t:item[1]", "(none)"],
    [crate, "crate.other:item", "(none)"],
    [crate, "crate.@p", "(none)"],
    [crate, "crate.@xmlns:t", "urn:tools"],
    ['<c xmlns="urn:c" xmlns:d="urn:c"><d:n>1</d:n><n>2</n></c>', "c.n", "1"],
    ['<c xmlns:d="urn:d"><d:n>1</d:n><n>2</n></c>', "c.n", "2"],
    ['<c xmlns:size="urn:s" size:size="XL"/>', "c.@size", "XL"],
    ['<c xmlns:d="urn:d" d:size="S" size="M"/>', "c.@size", "M"],
    ['<c xml:lang="nb"/>', "c.@lang", "nb"],
    ["<cut:c><cut:n>1</cut:n></cut:c>", "c.n", "1"],
  ])("%#: the path finds what it names", (content, path, value) => expect(read(content, path)).toBe(value));

  test("removeNamespaces loses no attribute to another of the same local name", () => {
    const content = '<c xmlns:x="urn:x" xmlns:y="urn:y" x:type="a" type="b" x:id="1" y:id="2"/>';
    expect(parseXml(content, { removeNamespaces: true })).toEqual({
      c: { "@x:type": "a", "@type": "b", "@id": "1", "@y:id": "2" },
    });
  });
});

describe("markup that holds no data", () => {
  test.each([
    '<c><?page 5" wide?><n>1</n><?page 7" wide?><n>2</n></c>',
    "<!DOCTYPE c [<!-- it's a > b ]> --><!ELEMENT c (n+)>]><c><n>1</n></c>",
    '<!DOCTYPE c [<?tool x?><!ATTLIST c rule CDATA "a > b"><!ENTITY % unused "x">]><c><n>1</n></c>',
    '<!DOCTYPE c [<!ENTITY unused SYSTEM "nowhere.txt">]><c><n>1</n></c><!-- end -->',
  ])("%j", (content) => expect(read(content, "c.n")).toBe("1"));
});

describe("refusals", () => {
  test.each([
    ['<!DOCTYPE c [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><c>&b;</c>', /entity that is not one of XML's five/],
    ['<!DOCTYPE c [<!ENTITY a SYSTEM "nowhere.txt">]><c n="&a;"/>', /entity that is not one of XML's five/],
    ["<c>&constructor;</c>", /entity that is not one of XML's five/],
    ['<c>\n<n a="1" a="2"/></c>', /duplicate attribute, line 2/],
    ["<c/>more", /not well-formed/],
    ["<c>\x01</c>", /disallowed character/],
  ])("%j", (content, message) => {
    const refusal = { code: "CONTENT_INVALID", message: expect.stringMatching(message) };
    expect(() => parseXml(content)).toThrow(expect.objectContaining(refusal));
  });
});

test.each([
  ["2025-06-30Z", "2025-06-30T00:00:00.0000000Z"],
  ["2025-06-30+14:00", "2025-06-30T00:00:00.0000000+14:00"],
  ["2025-06-30-03:30", "2025-06-30T00:00:00.0000000-03:30"],
  ["2025-06-30T24:00:00Z", "2025-07-01T00:00:00.0000000Z"],
  ["2025-06-30-0930", "(none)"],
  ["2025-06-30-17:45", "(none)"],
])("the XML Schema date %s is %s", (date, result) => expect(read(`<due>${date}</due>`, "due | date: o")).toBe(result));
