// What each chart over time shows. plot.js draws them.

import { extent, median, timeAxis, valueAxis, valueRange } from "./axes.js";

// A filter starts far off and says so. Points with this many times its usual sigma may run off a chart, or they would
// flatten all the rest. An outlier that it did not expect always fits.
const UNSURE_SIGMAS = 3;
const MOST_TICKS = { large: 7, small: 4 };

export function timeCharts(samples, isNarrow) {
  const x = samples.time_unix_s;
  const scaled = (name, scale = 1) => samples[name].map((value) => value * scale);
  const line = (name, y, key, { sigma, width = 1.5, dash, isSparse } = {}) => {
    // The daemon's samples lack the truth, and lie between those that have it.
    const shown = (values) => values.filter((_, row) => !isSparse || Number.isNaN(x[row]) || !Number.isNaN(y[row]));
    const fit = extent(sigma ? whereSure(y, sigma) : y);
    return { shape: "line", name, key, x: shown(x), y: shown(y), width, dash, fit };
  };
  const band = (centre, sigma) => {
    const [upper, lower] = [2, -2].map((sigmas) => centre.map((value, row) => value + sigmas * sigma[row]));
    const fit = extent([...whereSure(upper, sigma), ...whereSure(lower, sigma)]);
    return { shape: "band", name: "± 2σ", key: "band", area: true, x, y: upper, lower, fit };
  };
  const chart = (id, title, unit, size, leastSpan, decimals, all) => {
    const series = all.filter(({ fit }) => fit.length);
    const yAxis = valueAxis(valueRange(series.flatMap(({ fit }) => fit), leastSpan), decimals);
    const xAxis = timeAxis(x, MOST_TICKS[isNarrow ? "small" : size]);
    return { id, title, unit, size, legend: series.length > 1 ? series : [], series, xAxis, yAxis };
  };

  const soc = scaled("soc", 100);
  const predicted = samples.voltage_v.map((voltage, row) => voltage - samples.innovation_v[row]);
  const sigma = scaled("innovation_sigma_v", 1000);
  const truth = { dash: "4 5", isSparse: true };
  return [
    chart("soc", "State of charge", "%", "large", 1, 2, [
      band(soc, scaled("soc_sigma", 100)),
      line("Estimate", soc, "estimate", { width: 2 }),
      line("Device", scaled("reported_soc", 100), "reported"),
      line("Truth", scaled("true_soc", 100), "truth", truth),
    ]),
    chart("voltage", "Voltage", "V", "large", 0.01, 4, [
      line("Measured", samples.voltage_v, "underlay", { width: 4 }),
      line("Predicted", predicted, "estimate", { width: 1.2, sigma }),
    ]),
    chart("current", "Current", "A, discharge is positive", "large", 0.02, 4, [
      line("Current", samples.current_a, "measured"),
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
      line("Truth", samples.true_capacity_ah, "truth", truth),
    ]),
    chart("temperature", "Temperature", "°C", "small", 1, 2, [
      line("Temperature", samples.temperature_c, "measured", { width: 1 }),
    ]),
  ];
}

const latest = (values) => Math.abs(values.findLast(Number.isFinite) || 1);

function whereSure(values, sigmas) {
  const limit = UNSURE_SIGMAS * median(sigmas);
  return values.filter((_, row) => !(sigmas[row] > limit));
}
