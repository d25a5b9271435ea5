// Draws charts as SVG. A charting library took longer to load than the page may take to show a whole test.
//
// A chart has an `xAxis` and a `yAxis`, each with its `range` and `ticks`, and `series`. Each series has `x` and `y`,
// with NaN at a gap, and a `shape` from SHAPES.

import { fill, fromTemplate, setAttributes, setText, syncChildren } from "./dom.js";

export const MARGIN_PX = { left: 46, right: 18, top: 8, bottom: 36 };
const BAR_SHARE = 0.75;
const DOTS_APART_PX = 8; // samples so far apart are each marked

/** Each `.plot` keeps its `chart`, and the `frame` that places a value in it. */
export function showCharts(parent, charts) {
  const create = () => fromTemplate("chart-template");
  syncChildren(parent, charts, { key: (chart) => chart.id, create, update: label });
  // All sizes are read before any chart is drawn, which saves a layout of the page for each.
  const plots = [...parent.children].map((panel) => panel.querySelector(".plot"));
  const sizes = plots.map((plot) => [plot.clientWidth, plot.clientHeight]);
  charts.forEach((chart, index) => draw(plots[index], chart, ...sizes[index]));
}

function label(panel, { title, unit, size, legend, extremes = "" }) {
  fill(panel, { title, unit, extremes });
  setAttributes(panel, { "data-size": size });
  setAttributes(panel.querySelector(".plot"), { role: "img", "aria-label": `Chart of ${title.toLowerCase()}` });
  syncChildren(panel.querySelector(".legend"), legend, {
    key: ({ name }) => name,
    create: () => document.createElement("span"),
    update(entry, { name, key, area }) {
      setText(entry, name);
      setAttributes(entry, { style: `--key:var(--${key})`, "data-area": Boolean(area) });
    },
  });
}

function draw(plot, chart, plotWidth, plotHeight) {
  const width = Math.max(plotWidth - MARGIN_PX.left - MARGIN_PX.right, 1);
  const height = Math.max(plotHeight - MARGIN_PX.top - MARGIN_PX.bottom, 1);
  const frame = { x: scale(chart.xAxis.range, 0, width), y: scale(chart.yAxis.range, height, 0), width, height };
  const inside = svg("svg", { width, height }); // which cuts off what runs over
  inside.append(...chart.series.flatMap((series) => SHAPES[series.shape](series, frame)));
  const parts = chart.series.length ? [...axes(chart, frame), inside] : [text("No data", width / 2, height / 2, "none")];
  const area = plot.querySelector("g");
  setAttributes(area, { transform: `translate(${MARGIN_PX.left} ${MARGIN_PX.top})` });
  area.replaceChildren(...parts);
  Object.assign(plot, { chart, frame });
}

const scale = ([low, high], from, to) => (value) => from + ((value - low) / (high - low)) * (to - from);

function axes({ xAxis, yAxis }, { x, y, width, height }) {
  const across = yAxis.ticks.map(({ at }) => `M0,${Math.round(y(at)) + 0.5}H${width}`);
  const upright = xAxis.hasGrid ? xAxis.ticks.map(({ at }) => `M${Math.round(x(at)) + 0.5},0V${height}`) : [];
  return [
    svg("path", { class: "grid", d: [...across, ...upright].join("") }),
    ...yAxis.ticks.map(({ at, label }) => text(label, -6, y(at) + 4, "y-tick")),
    ...xAxis.ticks.map(({ at, label }) => text(label, x(at), height + 16, "x-tick")),
    ...xAxis.ticks.filter(({ note }) => note).map(({ at, note }) => text(note, x(at), height + 30, "x-note")),
  ];
}

const SHAPES = {
  line({ x, y, key, width, dash = "none", dotKey }, frame) {
    const lines = runs(y).map((rows) => {
      const d = `M${points(outline(rows, x, y, frame), x, y, frame)}h0`; // so that a lone sample is a dot
      return svg("path", { class: "line", d, style: paint(key), "stroke-width": width, "stroke-dasharray": dash });
    });
    if (!dotKey || x.length * DOTS_APART_PX > frame.width) return lines;
    const d = runs(y).flat().map((row) => `M${points([row], x, y, frame)}h0`).join("");
    return [...lines, svg("path", { class: "dots", d, style: paint(dotKey), "stroke-width": 4.5 })];
  },
  band: ({ x, y, lower, key }, frame) =>
    runs(y).map((rows) => {
      const [top, bottom] = [y, lower].map((edge) => outline(rows, x, edge, frame));
      const d = `M${points(top, x, y, frame)} ${points(bottom.toReversed(), x, lower, frame)}Z`;
      return svg("path", { class: "area", d, style: paint(key) });
    }),
  bars: ({ x, y, keys }, frame) =>
    runs(y).flat().map((row) => {
      const [left, right] = [-1, 1].map((side) => frame.x(x[row] + (side * BAR_SHARE) / 2));
      const d = `M${left},${frame.height}V${frame.y(y[row])}H${right}V${frame.height}Z`;
      return svg("path", { class: "area bar", d, style: paint(keys[row]) });
    }),
  diamonds: ({ x, y, key, radius: r }, frame) =>
    runs(y).flat().map((row) => {
      const d = `M${points([row], x, y, frame)}m0,${-r}l${r},${r} ${-r},${r} ${-r},${-r}Z`;
      return svg("path", { class: "area", d, style: paint(key) });
    }),
};

/** The rows of each unbroken run of known values. */
function runs(values) {
  const all = [];
  values.forEach((value, row) => {
    if (!Number.isFinite(value)) return;
    if (!Number.isFinite(values[row - 1])) all.push([]);
    all.at(-1).push(row);
  });
  return all;
}

/** Of the rows in each column of pixels, the first, lowest, highest and last. They draw the same as all. */
function outline(rows, x, y, frame) {
  const kept = [];
  for (let start = 0, stop = 0; start < rows.length; start = stop) {
    const column = Math.floor(frame.x(x[rows[start]]));
    let [lowest, highest] = [rows[start], rows[start]];
    for (stop = start + 1; stop < rows.length && Math.floor(frame.x(x[rows[stop]])) === column; stop++) {
      if (y[rows[stop]] < y[lowest]) lowest = rows[stop];
      if (y[rows[stop]] > y[highest]) highest = rows[stop];
    }
    kept.push(...new Set([rows[start], Math.min(lowest, highest), Math.max(lowest, highest), rows[stop - 1]]));
  }
  return kept;
}

const pixel = (value) => Math.round(10 * Math.min(Math.max(value, -1e7), 1e7)) / 10;
const points = (rows, x, y, frame) => rows.map((row) => `${pixel(frame.x(x[row]))},${pixel(frame.y(y[row]))}`).join(" ");
const paint = (key) => `--key:var(--${key})`;

function text(content, x, y, kind) {
  return Object.assign(svg("text", { x, y, class: kind }), { textContent: content });
}

function svg(name, attributes) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", name);
  setAttributes(element, attributes);
  return element;
}
