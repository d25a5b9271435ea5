// The ranges and ticks of the charts' axes.

const TICK_STEPS_S = [2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800];
const MAX_TICKS = 5;
const SHORTEST_SPAN_S = 10;

/** Time before the latest record. The axis grows with the history until it reaches the span. */
export function timeAxis(timesS, spanS) {
  const shownS = Math.min(spanS, Math.max(-timesS[0] || 0, SHORTEST_SPAN_S));
  const stepS = TICK_STEPS_S.find((step) => shownS / step <= MAX_TICKS);
  const [unitS, unit] = stepS >= 3600 ? [3600, "h"] : stepS >= 60 ? [60, "min"] : [1, "s"];
  const agesS = Array.from({ length: Math.floor(shownS / stepS) + 1 }, (_, index) => index * stepS);
  return {
    range: [-shownS, 0],
    tickvals: agesS.map((ageS) => -ageS),
    ticktext: agesS.map((ageS) => (ageS ? `−${ageS / unitS} ${unit}` : "latest")),
    hoverformat: ".1f",
    ticksuffix: " s",
  };
}

const sortedKnown = (values) => Float64Array.from(values.filter(Number.isFinite)).sort();

export function median(values) {
  const sorted = sortedKnown(values);
  return sorted[sorted.length >> 1];
}

/** The lowest and highest of the values that are known, or nothing. */
export function extent(values) {
  const known = values.filter(Number.isFinite);
  return known.length ? [Math.min(...known), Math.max(...known)] : [];
}

/** A range around the values, no narrower than `leastSpan`, so that rounding noise does not fill a chart. */
export function valueAxis(values, leastSpan) {
  const [low = 0, high = 0] = extent(values);
  const half = 0.56 * Math.max(high - low, leastSpan);
  return { range: [(low + high) / 2 - half, (low + high) / 2 + half] };
}
