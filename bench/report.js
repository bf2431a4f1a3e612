export const whole = (value) => Math.round(value).toLocaleString("en-US");

export function shown(measure, { median, binaryBytes }) {
  if (measure !== "perSecond") return `${median.toFixed(3)} ms`;
  return binaryBytes ? `${whole((median * binaryBytes) / 1e6)} MB/s` : `${whole(median)}/s`;
}

export function table(title, rows) {
  const widths = rows[0].map((_, column) => Math.max(...rows.map((row) => row[column].length)));
  const line = (row) => row.map((cell, column) => cell[column ? "padStart" : "padEnd"](widths[column])).join("   ");
  return `\n${title}\n${rows.map((row) => `  ${line(row)}`).join("\n")}`;
}

export function matchTable({ title, measure, rows }) {
  const cells = rows.map((row) => [
    row.label,
    shown(measure, row),
    `±${Math.round(row.spread * 100)}%`,
    row.ratio.toFixed(2),
    whole(row.wireBytes),
    row.serverCpuUs.toFixed(1),
    row.clientCpuUs.toFixed(1),
  ]);
  return table(title, [["", "median", "spread", "ratio", "wire bytes", "server CPU µs", "client CPU µs"], ...cells]);
}

export function releaseTable(rows) {
  const cells = rows.map(({ title, released, current, ratio, ratios, cpuRatio }) => [
    title,
    shown("perSecond", released),
    shown("perSecond", current),
    ...[ratio, Math.min(...ratios), Math.max(...ratios), cpuRatio].map((value) => value.toFixed(2)),
  ]);
  const heads = ["", "released", "current", "speed", "lowest", "highest", "CPU per message"];
  return table("The current build over the release: speed is the median of the rounds' ratios", [heads, ...cells]);
}

/** A study's result maps a label to a number. */
export function studyTable({ title, figures, series = [], failures }) {
  const cells = Object.entries(figures).map(([label, value]) => [
    label,
    Math.abs(value) >= 100 ? whole(value) : String(Number(value.toPrecision(3))),
  ]);
  const verdict = failures ? [`\nVerdict: ${failures.length > 0 ? "FAILED" : "passed"}`, ...failures] : [];
  return [table(title, cells), ...series.map((each) => table(each.title, each.rows)), ...verdict].join("\n");
}

/** A bar for each row of a throughput match, on a white card so that it reads on a dark page too. */
export function chart({ title, rows }) {
  const bars = rows.filter(({ label }) => !label.includes("prototype")).sort((a, b) => b.ratio - a.ratio);
  const [width, labelWidth, barWidth, rowHeight, top] = [760, 270, 360, 28, 62];
  const height = top + bars.length * rowHeight + 12;
  const lines = bars.map(({ label, ratio, median }, index) => {
    const y = top + index * rowHeight;
    const length = Math.max(2, Math.round((barWidth * ratio) / bars[0].ratio));
    const colour = label.startsWith("socketgd") ? "#1f6feb" : "#8c959f";
    return [
      `<text x="${labelWidth - 10}" y="${y + 14}" text-anchor="end">${label}</text>`,
      `<rect x="${labelWidth}" y="${y}" width="${length}" height="19" rx="3" fill="${colour}"/>`,
      `<text x="${labelWidth + length + 8}" y="${y + 14}">${ratio.toFixed(ratio < 2 ? 2 : 1)}× · ${whole(median)}/s</text>`,
    ].join("");
  });
  return `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${width} ${height}" width="${width}" role="img" font-family="system-ui, sans-serif" font-size="13" fill="#1f2328">
<title>Acknowledged messages per second, relative to socket.io's own acks</title>
<rect width="${width}" height="${height}" rx="8" fill="#fff"/>
<text x="16" y="26" font-size="16" font-weight="600">Acknowledged messages per second, relative to socket.io's own acks</text>
<text x="16" y="45" fill="#59636e">${title}, two processes, WebSocket on loopback</text>
${lines.join("\n")}
</svg>
`;
}
