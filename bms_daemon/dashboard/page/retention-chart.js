// A life test's retention so far: a point for each pass of a named block that has measured a capacity.

import { extent, valueAxis, valueRange } from "./axes.js";
import { quantity } from "./format.js";

const KEYS = ["estimate", "truth", "reported", "simulated"];
const MOST_TICKS = 8;

export function retentionCharts(checks) {
  const blocks = [...new Set(checks.map(({ block }) => block))].slice(0, KEYS.length);
  if (!blocks.length) return [];
  const series = blocks.map((name, index) => {
    const own = checks.filter(({ block }) => block === name);
    const [x, y] = [own.map((each) => each.number), own.map((each) => 100 * each.retention)];
    const notes = own.map((each) => quantity(each.capacity_ah, "Ah"));
    return { shape: "line", name, key: KEYS[index], dotKey: KEYS[index], width: 1.5, x, y, notes };
  });
  const last = Math.max(extent(series.flatMap(({ x }) => x))[1], 2);
  const power = 10 ** Math.max(Math.floor(Math.log10(last / MOST_TICKS)), 0);
  const step = power * [1, 2, 5, 10].find((factor) => factor * power * MOST_TICKS >= last);
  const ticks = Array.from({ length: Math.floor(last / step) }, (_, index) => step * (index + 1));
  const xAxis = {
    range: [1 - 0.03 * last, 1.03 * last],
    ticks: ticks.map((at) => ({ at, label: String(at) })),
    hasGrid: true,
    name: (pass) => `pass ${pass}`,
  };
  const yAxis = valueAxis(valueRange([100, ...series.flatMap(({ y }) => y)], 2), 1);
  const heading = { id: "retention", title: "Retention", unit: "%, by pass", size: "wide" };
  return [{ ...heading, legend: series, series, xAxis, yAxis }];
}
