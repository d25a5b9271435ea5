// The ranges and ticks of the charts' axes.

import { clockTime, day } from "./format.js";

const [MINUTE_S, HOUR_S, DAY_S] = [60, 3600, 86400];
const TICK_STEPS_S = [
  ...[2, 5, 10, 15, 30],
  ...[1, 2, 5, 10, 15, 30].map((minutes) => minutes * MINUTE_S),
  ...[1, 2, 3, 6, 12].map((hours) => hours * HOUR_S),
  ...[1, 2, 4, 7, 14].map((days) => days * DAY_S),
];
const SHORTEST_SPAN_S = 10;

const zoneS = (timeUnixS) => -MINUTE_S * new Date(timeUnixS * 1000).getTimezoneOffset();

/** Clock times in the browser's zone. The axis itself counts seconds, so that a change to summer time bends nothing. */
export function timeAxis(timesUnixS, mostTicks) {
  const endS = timesUnixS.at(-1) ?? Date.now() / 1000;
  const shownS = Math.max(endS - timesUnixS[0] || 0, SHORTEST_SPAN_S);
  const leastStepS = shownS / mostTicks;
  const stepS = TICK_STEPS_S.find((step) => step >= leastStepS) ?? DAY_S * Math.ceil(leastStepS / DAY_S);
  const startS = endS - shownS;
  const firstLocalS = Math.ceil((startS + zoneS(startS)) / stepS) * stepS;
  const tickvals = Array.from({ length: mostTicks + 1 }, (_, index) => firstLocalS + index * stepS)
    .map((localS) => localS - zoneS(localS - zoneS(localS)))
    .filter((timeS) => timeS <= endS);
  const label = (timeS, index) => {
    const isNewDay = !index || day(timeS) !== day(tickvals[index - 1]);
    return `${clockTime(timeS, stepS < MINUTE_S)}${isNewDay ? `<br>${day(timeS)}` : ""}`;
  };
  return {
    range: [startS, endS],
    tickvals,
    ticktext: tickvals.map(label),
    tickangle: 0,
    unifiedhovertitle: { text: " " }, // it would be the bare number, so a line tells the time,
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
