// The ranges and ticks of the charts' axes.

import { clockTime, day, instant, moment, number } from "./format.js";

const [MINUTE_S, HOUR_S, DAY_S] = [60, 3600, 86400];
const TICK_STEPS_S = [
  ...[0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30],
  ...[1, 2, 5, 10, 15, 30].map((minutes) => minutes * MINUTE_S),
  ...[1, 2, 3, 6, 12].map((hours) => hours * HOUR_S),
  ...[1, 2, 4, 7, 14].map((days) => days * DAY_S),
];
const MOST_VALUE_TICKS = 6;

const zoneS = (timeUnixS) => -MINUTE_S * new Date(timeUnixS * 1000).getTimezoneOffset();

/** Clock times in the browser's zone. The axis itself counts seconds, so that a change to summer time bends nothing. */
export function timeAxis([startS, endS], mostTicks) {
  const leastStepS = (endS - startS) / mostTicks;
  const stepS = TICK_STEPS_S.find((step) => step >= leastStepS) ?? DAY_S * Math.ceil(leastStepS / DAY_S);
  const firstLocalS = Math.ceil((startS + zoneS(startS)) / stepS) * stepS;
  const timesS = Array.from({ length: mostTicks + 1 }, (_, index) => firstLocalS + index * stepS)
    .map((localS) => localS - zoneS(localS - zoneS(localS)))
    .filter((timeS) => timeS <= endS);
  const ticks = timesS.map((at, index) => {
    const isNewDay = !index || day(at) !== day(timesS[index - 1]);
    return { at, label: clockTime(at, stepS), note: isNewDay ? day(at) : "" };
  });
  return { range: [startS, endS], ticks, hasGrid: true, isTime: true, name: stepS < 15 ? instant : moment };
}

const sortedKnown = (values) => Float64Array.from(values.filter(Number.isFinite)).sort();

export function median(values) {
  const sorted = sortedKnown(values);
  return sorted[sorted.length >> 1];
}

/** The lowest and highest of the values that are known, or nothing. */
export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return low <= high ? [low, high] : [];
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
