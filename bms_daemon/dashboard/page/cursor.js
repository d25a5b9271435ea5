// The values at the pointer, in every chart over time at once. A click or a tap keeps them there.

import { byId, setAttributes, setText } from "./dom.js";
import { number } from "./format.js";
import { MARGIN_PX } from "./plot.js";

const REACH_PX = { mouse: 5, other: 16 }; // so far to either side, the pointer finds the tip of a spike

let pointed = null; // a plot and a place in it, so that the values follow new samples under a pointer that rests
let kept = null; // a plot and a value of its x axis

export const keptTimeS = () => (kept?.plot.chart.xAxis.isTime ? kept.at : NaN);

function placeOf(plot, { clientX, clientY, pointerType }) {
  const { left, top } = plot.getBoundingClientRect();
  const reachPx = REACH_PX[pointerType] ?? REACH_PX.other;
  return { plot, xPx: clientX - left - MARGIN_PX.left, yPx: clientY - top - MARGIN_PX.top, reachPx };
}

export function moveCursor(plot, event) {
  pointed = plot && placeOf(plot, event);
  showCursor();
}

/** A second tap on the same sample lets it go. */
export function keepCursor(plot, event) {
  const found = sampleAt(placeOf(plot, event));
  kept = found && found.at !== kept?.at ? found : null;
  showCursor();
}

export function forgetCursor() {
  pointed = kept = null;
}

export function dropCursor() {
  kept = null;
  showCursor();
}

export function showCursor() {
  const cursor = (pointed && sampleAt(pointed)) ?? kept;
  for (const plot of byId("charts").querySelectorAll(".plot")) {
    const isShared = cursor && (plot === cursor.plot || (plot.chart.xAxis.isTime && cursor.plot.chart.xAxis.isTime));
    setAttributes(plot, { "data-kept": Boolean(kept) && cursor.at === kept.at });
    showValues(plot, isShared ? cursor.at : NaN);
  }
}

const namedSeries = (chart) => chart.series.filter(({ shape }) => shape !== "band");

/** The sample of a plot's first series that is nearest: on the screen if any is within reach, and else along x. */
function sampleAt({ plot, xPx, yPx, reachPx }) {
  const { frame, chart } = plot;
  const [first] = namedSeries(chart);
  const awayPx = (row) => {
    const acrossPx = Math.abs(frame.x(first.x[row]) - xPx);
    const isNear = acrossPx <= reachPx && chart.xAxis.isTime;
    return isNear ? Math.hypot(acrossPx, frame.y(first.y[row]) - yPx) : 1e9 + acrossPx;
  };
  const row = first ? nearest(first, chart.xAxis.range, awayPx) : -1;
  return row < 0 ? null : { plot, at: first.x[row] };
}

function nearest({ x, y }, [from, to], away) {
  let [best, least] = [-1, Infinity];
  for (let row = 0; row < x.length; row++) {
    const distance = x[row] >= from && x[row] <= to && Number.isFinite(y[row]) ? away(row) : Infinity;
    if (distance < least) [best, least] = [row, distance];
  }
  return best;
}

function showValues(plot, at) {
  const { frame, chart } = plot;
  const { xAxis, yAxis, unit } = chart;
  const [tip, rule, dot] = [".tip", ".rule", ".dot"].map((part) => plot.querySelector(part));
  const shown = (at >= xAxis.range[0] && at <= xAxis.range[1] ? namedSeries(chart) : [])
    .map((each) => ({ ...each, row: nearest(each, xAxis.range, (row) => Math.abs(each.x[row] - at)) }))
    .filter(({ row }) => row >= 0);
  tip.hidden = rule.hidden = dot.hidden = !shown.length;
  if (!shown.length) return;
  const lines = shown.map(({ name, x, y, row, notes }) => {
    const value = `${name}: ${number(y[row], yAxis.decimals, unit.split(",")[0])}${notes ? `, ${notes[row]}` : ""}`;
    return `${value} at ${xAxis.name(x[row])}`;
  });
  setText(tip, lines.join("\n"));
  const [{ x, y, row }] = shown;
  const [xPx, yPx] = [MARGIN_PX.left + frame.x(x[row]), frame.y(y[row])];
  dot.hidden = !(yPx >= 0 && yPx <= frame.height);
  rule.style.left = dot.style.left = `${xPx}px`;
  dot.style.top = `${MARGIN_PX.top + yPx}px`;
  // In the other half of the chart, where it hides nothing of the sample.
  const leftPx = xPx + 10 + tip.offsetWidth <= plot.clientWidth ? xPx + 10 : xPx - 10 - tip.offsetWidth;
  tip.style.left = `${Math.max(leftPx, 0)}px`;
  tip.style.top = `${MARGIN_PX.top + (yPx < frame.height / 2 ? frame.height - tip.offsetHeight : 0)}px`;
}
