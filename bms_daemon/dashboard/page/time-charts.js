// What each chart over time shows. plot.js draws them.

import { extent, median, timeAxis, valueAxis, valueRange } from "./axes.js";
import { number } from "./format.js";

// A filter starts far off and says so. Points with this many times its usual sigma may run off a chart, or they would
// flatten all the rest. An outlier that it did not expect always fits.
const UNSURE_SIGMAS = 3;
const MOST_TICKS = { large: 7, small: 4 };

/** `samples` may reach past `range`, and so draw a line to the edge. Only `simulated` has the simulator's truth. */
export function timeCharts(samples, simulated, range, isNarrow) {
  const x = samples.time_unix_s;
  const scaled = (name, scale = 1) => samples[name].map((value) => value * scale);
  const inside = (values, times = x) => values.filter((_, row) => times[row] >= range[0] && times[row] <= range[1]);
  // Between two samples that lie far apart, the line is all that there is to show.
  const hasSamples = inside(x).length > 0;
  const isAcrossGap = x.some(Number.isNaN);
  const fitted = (values, sigma) => {
    if (!hasSamples) return isAcrossGap ? [] : extent(values);
    return extent(sigma ? whereSure(inside(values), inside(sigma)) : inside(values));
  };
  const line = (name, y, key, { sigma, width = 1.5, dotKey } = {}) => {
    return { shape: "line", name, key, x, y, width, dotKey, fit: fitted(y, sigma) };
  };
  const measured = (name, y, key, width) => line(name, y, key, { width, dotKey: "measured" });
  const truth = (name, scale = 1) => {
    // The daemon's samples lack it, and lie between those that have it.
    const { time_unix_s: times, [name]: values } = simulated;
    const shown = (all) => all.filter((_, row) => Number.isNaN(times[row]) || !Number.isNaN(values[row]));
    const [x, y] = [shown(times), shown(values).map((value) => value * scale)];
    return { shape: "line", name: "Truth", key: "truth", x, y, width: 1.5, dash: "4 5", fit: extent(inside(y, x)) };
  };
  const band = (centre, sigma) => {
    const [upper, lower] = [2, -2].map((sigmas) => centre.map((value, row) => value + sigmas * sigma[row]));
    const fit = extent([...fitted(upper, sigma), ...fitted(lower, sigma)]);
    return { shape: "band", name: "± 2σ", key: "band", area: true, x, y: upper, lower, fit };
  };
  const chart = (id, title, unit, size, leastSpan, decimals, all) => {
    const series = all.filter(({ fit }) => fit.length);
    const yAxis = valueAxis(valueRange(series.flatMap(({ fit }) => fit), leastSpan), decimals);
    const xAxis = timeAxis(range, MOST_TICKS[isNarrow ? "small" : size]);
    const ends = hasSamples && series[0]?.dotKey ? series[0].fit.map((end) => number(end, decimals, "").trim()) : [];
    const extremes = ends.length ? `min ${ends[0]} · max ${ends[1]}` : "";
    return { id, title, unit, size, legend: series.length > 1 ? series : [], extremes, series, xAxis, yAxis };
  };

  const soc = scaled("soc", 100);
  const predicted = samples.voltage_v.map((voltage, row) => voltage - samples.innovation_v[row]);
  const sigma = scaled("innovation_sigma_v", 1000);
  return [
    chart("soc", "State of charge", "%", "large", 1, 2, [
      band(soc, scaled("soc_sigma", 100)),
      line("Estimate", soc, "estimate", { width: 2 }),
      line("Device", scaled("reported_soc", 100), "reported"),
      truth("true_soc", 100),
    ]),
    chart("voltage", "Voltage", "V", "large", 0.01, 4, [
      measured("Measured", samples.voltage_v, "underlay", 4),
      line("Predicted", predicted, "estimate", { width: 1.2, sigma }),
    ]),
    chart("current", "Current", "A, discharge is positive", "large", 0.02, 4, [
      measured("Current", samples.current_a, "measured"),
    ]),
    chart("innovation", "Innovation", "mV", "large", 1, 2, [
      band(x.map(() => 0), sigma),
      line("Innovation", scaled("innovation_v", 1000), "estimate", { width: 1, sigma }),
    ]),
    chart("resistance", "Resistance", "mΩ", "small", 20 * latest(samples.r0_ohm), 3, [
      line("Identified", scaled("r0_ohm", 1000), "estimate", { width: 1 }),
    ]),
    chart("capacity", "Capacity", "Ah", "small", 0.02 * latest(samples.capacity_ah), 4, [
      line("Identified", samples.capacity_ah, "estimate"),
      truth("true_capacity_ah"),
    ]),
    chart("temperature", "Temperature", "°C", "small", 1, 2, [
      measured("Temperature", samples.temperature_c, "measured", 1),
    ]),
  ];
}

const latest = (values) => Math.abs(values.findLast(Number.isFinite) || 1);

function whereSure(values, sigmas) {
  const limit = UNSURE_SIGMAS * median(sigmas);
  return values.filter((_, row) => !(sigmas[row] > limit));
}
