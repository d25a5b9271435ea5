// What each chart over time shows. plot.js draws them.

import { extent, median, timeAxis, valueAxis } from "./axes.js";
import { moment } from "./format.js";
import { colour } from "./theme.js";

// A filter starts far off and says so. Points with this many times its usual sigma may run off a chart, or they would
// flatten all the rest. An outlier that it did not expect always fits.
const UNSURE_SIGMAS = 3;
const MOST_TICKS = { large: 7, small: 4 };

export function timeCharts(samples, isNarrow) {
  const x = samples.time_unix_s;
  const customdata = x.map((timeS) => (Number.isNaN(timeS) ? "" : moment(timeS)));
  const hovertemplate = "%{y} at %{customdata}";
  const scaled = (name, scale = 1) => samples[name].map((value) => value * scale);
  const line = (name, y, key, { sigma, width = 1.5, dash, isSparse } = {}) => {
    // The daemon's samples lack the truth, and lie between those that have it.
    const shown = (values) => values.filter((_, row) => !isSparse || Number.isNaN(x[row]) || !Number.isNaN(y[row]));
    const points = { x: shown(x), y: shown(y), customdata: shown(customdata) };
    return {
      series: { name, key, fit: extent(sigma ? whereSure(y, sigma) : y) },
      trace: { name, ...points, hovertemplate, mode: "lines", line: { color: colour(key), width, dash } },
    };
  };
  const band = (centre, sigma) => {
    const [upper, lower] = [2, -2].map((sigmas) => centre.map((value, row) => value + sigmas * sigma[row]));
    const fit = extent([...whereSure(upper, sigma), ...whereSure(lower, sigma)]);
    const style = { mode: "none", fill: "toself", fillcolor: colour("band"), hoverinfo: "skip" };
    return { series: { name: "± 2σ", key: "band", area: true, fit }, trace: { ...outline(x, upper, lower), ...style } };
  };
  const chart = (id, title, unit, size, leastSpan, hoverformat, parts) => {
    const known = parts.filter(({ series }) => series.fit.length);
    const yaxis = { ...valueAxis(known.flatMap(({ series }) => series.fit), leastSpan), hoverformat };
    const xaxis = timeAxis(x, MOST_TICKS[isNarrow ? "small" : size]);
    const legend = known.length > 1 ? known.map(({ series }) => series) : [];
    return { id, title, unit, size, legend, traces: known.map(({ trace }) => trace), layout: { xaxis, yaxis } };
  };

  const soc = scaled("soc", 100);
  const predicted = samples.voltage_v.map((voltage, row) => voltage - samples.innovation_v[row]);
  const sigma = scaled("innovation_sigma_v", 1000);
  const truth = { dash: "4px,3px", isSparse: true };
  return [
    chart("soc", "State of charge", "%", "large", 1, ".2f", [
      band(soc, scaled("soc_sigma", 100)),
      line("Estimate", soc, "estimate", { width: 2 }),
      line("Device", scaled("reported_soc", 100), "reported"),
      line("Truth", scaled("true_soc", 100), "truth", truth),
    ]),
    chart("voltage", "Voltage", "V", "large", 0.01, ".4f", [
      line("Measured", samples.voltage_v, "underlay", { width: 4 }),
      line("Predicted", predicted, "estimate", { width: 1.2, sigma }),
    ]),
    chart("current", "Current", "A, discharge is positive", "large", 0.02, ".4f", [
      line("Current", samples.current_a, "measured"),
    ]),
    chart("innovation", "Innovation", "mV", "large", 1, ".2f", [
      band(x.map(() => 0), sigma),
      line("Innovation", scaled("innovation_v", 1000), "estimate", { width: 1, sigma }),
    ]),
    chart("resistance", "Resistance", "mΩ", "small", 20 * latest(samples.r0_ohm), ".3f", [
      line("Identified", scaled("r0_ohm", 1000), "estimate", { width: 1 }),
    ]),
    chart("capacity", "Capacity", "Ah", "small", 0.02 * latest(samples.capacity_ah), ".4f", [
      line("Identified", samples.capacity_ah, "estimate"),
      line("Truth", samples.true_capacity_ah, "truth", truth),
    ]),
    chart("temperature", "Temperature", "°C", "small", 1, ".2f", [
      line("Temperature", samples.temperature_c, "measured", { width: 1 }),
    ]),
  ];
}

const latest = (values) => Math.abs(values.findLast(Number.isFinite) || 1);

function whereSure(values, sigmas) {
  const limit = UNSURE_SIGMAS * median(sigmas);
  return values.filter((_, row) => !(sigmas[row] > limit));
}

/** One closed shape for each unbroken run of samples: plotly would fill the area between two lines across a gap. */
function outline(times, upper, lower) {
  const shape = { x: [], y: [] };
  let start = 0;
  for (let row = 0; row <= times.length; row++) {
    if (Number.isFinite(upper[row])) continue;
    const run = (values) => values.slice(start, row);
    shape.x.push(...run(times), ...run(times).reverse(), NaN);
    shape.y.push(...run(upper), ...run(lower).reverse(), NaN);
    start = row + 1;
  }
  return shape;
}
