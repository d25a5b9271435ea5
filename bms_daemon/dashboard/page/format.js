// Numbers as people read them. A value that is not known is a dash.

const UNKNOWN = "–";
const REST_C_RATE = 1 / 250; // less may be only the sensor's noise

export function number(value, decimals, unit, scale = 1) {
  if (!Number.isFinite(value)) return UNKNOWN;
  const scaled = Math.abs(value * scale);
  const digits = scaled < 1e7 ? scaled.toFixed(decimals) : scaled.toExponential(1);
  return `${value < 0 && Number(digits) > 0 ? "−" : ""}${digits} ${unit}`;
}

const fourDigits = (value) => (Math.abs(value) < 10 ? 3 : Math.abs(value) < 100 ? 2 : 1);

export const percent = (share) => number(share, 1, "%", 100);
export const quantity = (value, unit, scale = 1) => number(value, fourDigits(value * scale), unit, scale);
export const celsius = (value) => number(value, 1, "°C");

/** Two sigma in points, rounded up so that it never claims more than the filter does. */
export const band = (sigma) => (Number.isFinite(sigma) ? `± ${(Math.ceil(sigma * 2000 - 1e-9) / 10).toFixed(1)}` : "");

function direction({ current_a, capacity_ah }) {
  if (!Number.isFinite(current_a)) return "";
  if (Math.abs(current_a) <= REST_C_RATE * (capacity_ah ?? 0)) return "near rest";
  return current_a > 0 ? "discharging" : "charging";
}

const isOff = (channel) => channel.info?.output === "off";

export const flow = (channel, record) => (isOff(channel) ? "output off" : direction(record));

/** It holds through the coasts and the braking of a changing load, but not once the output is off. */
export const timeToCutoffS = (channel, record) => (isOff(channel) ? null : record.time_to_cutoff_s);

export function duration(seconds) {
  if (!Number.isFinite(seconds) || seconds < 0) return UNKNOWN;
  const minutes = Math.floor(seconds / 60);
  if (minutes < 1) return `${Math.floor(seconds)} s`;
  if (minutes < 60) return `${minutes} min`;
  if (minutes < 48 * 60) return `${(seconds / 3600).toFixed(1)} h`;
  return minutes < 1000 * 1440 ? `${Math.floor(minutes / 1440)} days` : "years";
}

/** Of a stretch of time, rounded, where `duration` counts only what is over. */
export function length(seconds) {
  const [unit, unitS] = [["days", 86400], ["h", 3600], ["min", 60]].find(([, each]) => seconds >= 2 * each) ?? ["s", 1];
  return seconds >= 0 ? `${Number((seconds / unitS).toPrecision(3))} ${unit}` : UNKNOWN;
}

function formatter(options) {
  const { format } = new Intl.DateTimeFormat(undefined, { hourCycle: "h23", ...options });
  return (timeUnixS) => format(Math.round(timeUnixS * 1000));
}

const DAY = { month: "short", day: "numeric" };
const MINUTE = { hour: "2-digit", minute: "2-digit" };
const SECOND = { ...MINUTE, second: "2-digit" };
const [toMinute, toSecond, toMillisecond] = [MINUTE, SECOND, { ...SECOND, fractionalSecondDigits: 3 }].map(formatter);

export const day = formatter(DAY);
export const moment = formatter({ ...DAY, ...SECOND });
export const instant = formatter({ ...DAY, ...SECOND, fractionalSecondDigits: 3 });
export const dated = formatter({ year: "numeric", ...DAY, ...MINUTE });

/** As exact as ticks so far apart need. */
export function clockTime(timeUnixS, stepS) {
  return (stepS < 1 ? toMillisecond : stepS < 60 ? toSecond : toMinute)(timeUnixS);
}

export const count = (value) => value.toLocaleString("en");
