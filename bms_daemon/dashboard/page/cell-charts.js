// The bars of a string: one for each cell, the lowest picked out.

import { valueAxis, valueRange } from "./axes.js";
import { number } from "./format.js";

export function cellCharts({ record, info, truth }) {
  const percent = (shares) => (shares ?? []).map((share) => 100 * share);
  const voltages = (record?.cell_voltage_v ?? []).map((voltage) => voltage ?? NaN);
  const socs = percent(record?.cell_soc);
  if (Math.max(voltages.length, socs.length) < 2) return [];
  const isOutside = (voltage) => info && (voltage < info.min_cell_v || voltage > info.max_cell_v);
  return [
    bars({ id: "cell-soc", title: "Cell state of charge", unit: "%", decimals: 1, leastSpan: 4 }, socs, {
      truths: percent(truth?.cell_soc),
    }),
    bars({ id: "cell-voltage", title: "Cell voltage", unit: "V", decimals: 3, leastSpan: 0.04 }, voltages, {
      isOutside,
    }),
  ];
}

function bars({ id, title, unit, decimals, leastSpan }, values, { truths = [], isOutside = () => false }) {
  const cells = values.map((_, index) => index + 1);
  const lowest = values.indexOf(Math.min(...values.filter(Number.isFinite)));
  const keys = values.map((value, index) => (isOutside(value) ? "bad" : index === lowest ? "measured" : "estimate"));
  const series = [{ shape: "bars", name: title, x: cells, y: values, keys }];
  const legend = [];
  if (lowest >= 0) {
    const name = `Lowest: cell ${lowest + 1}, ${number(values[lowest], decimals, unit)}`;
    legend.push({ name, key: isOutside(values[lowest]) ? "bad" : "measured", area: true });
  }
  if (values.some(isOutside)) legend.push({ name: "Outside the limits", key: "bad", area: true });
  if (truths.length) {
    const radius = cells.length > 32 ? 2.5 : 5;
    series.push({ shape: "diamonds", name: "Truth", x: cells, y: truths.slice(0, cells.length), key: "truth", radius });
    legend.push({ name: "Truth", key: "truth" });
  }
  const [bottom, top] = valueRange([...values, ...truths], leastSpan);
  const tickStep = [1, 2, 4, 8, 16, 32, 64, 128].find((step) => cells.length / step <= 12);
  const ticks = cells.filter((cell) => cell % tickStep === 0).map((at) => ({ at, label: String(at) }));
  const xAxis = { range: [0.4, cells.length + 0.6], ticks, name: (cell) => `cell ${cell}` };
  // Cells differ by little, so the axis does not start at zero. The lowest bar still needs a height.
  const yAxis = valueAxis([bottom - 0.3 * (top - bottom), top], decimals);
  return { id, title, unit, size: "large", isOfNow: true, legend, series: values.length ? series : [], xAxis, yAxis };
}
