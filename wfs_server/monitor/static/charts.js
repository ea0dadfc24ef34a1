// Small SVG charts, drawn at the size that the layout gives them.

export function shape(name, attributes = {}, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.textContent = text;
  return node;
}

export function duration(seconds) {
  const [, unit] = [[172800, "d"], [7200, "h"], [150, "min"]].find(([from]) => seconds >= from) ?? [0, "s"];
  return `${Math.round(seconds / { d: 86400, h: 3600, min: 60, s: 1 }[unit])} ${unit}`;
}

function plotArea(svg, leftRem) {
  const rem = parseFloat(getComputedStyle(document.documentElement).fontSize);
  const { width, height } = svg.getBoundingClientRect();
  return { rem, left: leftRem * rem, right: width - 0.9 * rem, top: 0.6 * rem, bottom: height - 1.4 * rem };
}

// The least of 1, 2 or 5 times a power of ten that is not below `value`.
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return [1, 2, 5, 10].find((step) => step * power >= value) * power;
}

// Each series is [[seconds ago, value or null], ...]. A line breaks at a null, and where over `gap` s are missing.
// The time axis takes the first of `spans` that holds the series, and `events` are [[seconds ago, kind, text], ...].
export function drawHistory(svg, series, { spans, least, signed = false, gap = 1.5, events = [] }) {
  const { rem, left, right, top, bottom } = plotArea(svg, 2.8);
  const high = roundUp(Math.max(least, ...series.flat().map(([, value]) => Math.abs(value ?? 0))));
  const low = signed ? -high : 0;
  const span = spans.find((seconds) => -(series[0][0]?.[0] ?? 0) <= seconds) ?? spans.at(-1);
  const x = (time) => right + ((right - left) * time) / span;
  const y = (value) => bottom - ((bottom - top) * (value - low)) / (high - low);
  const nodes = [];
  for (const value of [low, (low + high) / 2, high]) {
    nodes.push(shape("line", { x1: left, x2: right, y1: y(value), y2: y(value) }));
    nodes.push(shape("text", { x: left - 0.4 * rem, y: y(value) + 0.3 * rem, "text-anchor": "end" }, +value.toPrecision(2)));
  }
  for (const time of [-span, -span / 2, 0]) {
    nodes.push(shape("text", { x: x(time), y: bottom + 1.2 * rem, "text-anchor": "middle" }, time ? `−${duration(-time)}` : "now"));
  }
  for (const [time, kind, text] of events.filter(([time]) => time >= -span)) {
    const mark = shape("line", { x1: x(time), x2: x(time), y1: top, y2: bottom, class: "event" });
    mark.append(shape("title", {}, `${kind}: ${text}`));
    nodes.push(mark);
  }
  series.forEach((points, number) => {
    const steps = points.map(([time, value], k) => {
      const joined = k > 0 && points[k - 1][1] !== null && time - points[k - 1][0] < gap;
      return value === null ? "" : `${joined ? "L" : "M"}${x(time).toFixed(1)} ${y(value).toFixed(1)}`;
    });
    nodes.push(shape("path", { d: steps.join(""), class: ["first", "second"][number] }));
  });
  svg.replaceChildren(...nodes);
}

// One row for each value that there is room to name, about a line at zero.
export function drawBars(svg, names, all, least) {
  const { rem, left, right, bottom } = plotArea(svg, 5.6);
  const values = all.slice(0, Math.max(3, Math.floor(bottom / (0.85 * rem))));
  const high = roundUp(Math.max(least, ...values.map(Math.abs)));
  const x = (value) => left + ((right - left) * (value + high)) / (2 * high);
  const row = Math.min(bottom / values.length, 2 * rem);
  const nodes = (values.length ? [-high, 0, high] : []).flatMap((value) => [
    shape("line", { x1: x(value), x2: x(value), y1: 0, y2: bottom }),
    shape("text", { x: x(value), y: bottom + 1.2 * rem, "text-anchor": "middle" }, +value.toPrecision(2)),
  ]);
  values.forEach((value, k) => {
    const bar = shape("rect", { x: x(Math.min(value, 0)), y: (k + 0.15) * row, width: Math.abs(x(value) - x(0)), height: 0.7 * row });
    bar.append(shape("title", {}, `${names[k]}: ${value.toPrecision(3)}`));
    nodes.push(bar, shape("text", { x: left - 0.4 * rem, y: (k + 0.5) * row + 0.3 * rem, "text-anchor": "end" }, names[k]));
  });
  svg.replaceChildren(...nodes);
}

// There is one more count than edges. Heights are logarithmic, because the rare late frames are what matters.
export function drawHistogram(svg, counts, edges) {
  const { rem, left, right, top, bottom } = plotArea(svg, 2.8);
  const width = (right - left) / (edges.length + 1);
  const y = (count) => bottom - ((bottom - top) * Math.log10(3 * count)) / Math.log10(3 * 2048);
  const nodes = [1, 30, 1000].flatMap((count) => [
    shape("line", { x1: left, x2: right, y1: y(count), y2: y(count) }),
    shape("text", { x: left - 0.4 * rem, y: y(count) + 0.3 * rem, "text-anchor": "end" }, count),
  ]);
  counts.forEach((count, k) => {
    if (count) nodes.push(shape("rect", { x: left + k * width + 1, y: y(count), width: width - 2, height: bottom - y(count) }));
  });
  edges.forEach((edge, k) => {
    if (k % 3 === 0) nodes.push(shape("text", { x: left + (k + 1) * width, y: bottom + 1.2 * rem, "text-anchor": "middle" }, edge));
  });
  svg.replaceChildren(...nodes);
}
