// The ranges and ticks of the charts' axes.

import { clockTime, day, moment, number } from "./format.js";

const [MINUTE_S, HOUR_S, DAY_S] = [60, 3600, 86400];
const TICK_STEPS_S = [
  ...[2, 5, 10, 15, 30],
  ...[1, 2, 5, 10, 15, 30].map((minutes) => minutes * MINUTE_S),
  ...[1, 2, 3, 6, 12].map((hours) => hours * HOUR_S),
  ...[1, 2, 4, 7, 14].map((days) => days * DAY_S),
];
const SHORTEST_SPAN_S = 10;
const MOST_VALUE_TICKS = 6;

const zoneS = (timeUnixS) => -MINUTE_S * new Date(timeUnixS * 1000).getTimezoneOffset();

/** Clock times in the browser's zone. The axis itself counts seconds, so that a change to summer time bends nothing. */
export function timeAxis(timesUnixS, mostTicks) {
  const endS = timesUnixS.at(-1) ?? Date.now() / 1000;
  const shownS = Math.max(endS - timesUnixS[0] || 0, SHORTEST_SPAN_S);
  const leastStepS = shownS / mostTicks;
  const stepS = TICK_STEPS_S.find((step) => step >= leastStepS) ?? DAY_S * Math.ceil(leastStepS / DAY_S);
  const startS = endS - shownS;
  const firstLocalS = Math.ceil((startS + zoneS(startS)) / stepS) * stepS;
  const timesS = Array.from({ length: mostTicks + 1 }, (_, index) => firstLocalS + index * stepS)
    .map((localS) => localS - zoneS(localS - zoneS(localS)))
    .filter((timeS) => timeS <= endS);
  const ticks = timesS.map((at, index) => {
    const isNewDay = !index || day(at) !== day(timesS[index - 1]);
    return { at, label: clockTime(at, stepS < MINUTE_S), note: isNewDay ? day(at) : "" };
  });
  return { range: [startS, endS], ticks, hasGrid: true, name: moment };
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
export function valueRange(values, leastSpan) {
  const [low = 0, high = 0] = extent(values);
  const half = 0.56 * Math.max(high - low, leastSpan);
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}

/** `decimals` are those of a value under the pointer. */
export function valueAxis([low, high], decimals) {
  const leastStep = (high - low) / MOST_VALUE_TICKS;
  const power = 10 ** Math.floor(Math.log10(leastStep));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= leastStep);
  const places = Math.min(Math.max(-Math.floor(Math.log10(step) + 1e-9) || 0, 0), 20);
  const ticks = Array.from({ length: MOST_VALUE_TICKS + 1 }, (_, index) => (Math.ceil(low / step) + index) * step)
    .filter((at) => at <= high)
    .map((at) => ({ at, label: number(at, places, "").trim() }));
  return { range: [low, high], ticks, decimals };
}
