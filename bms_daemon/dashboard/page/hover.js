// The values of a chart at the pointer.

import { setText } from "./dom.js";
import { number } from "./format.js";

const pointerPx = new WeakMap(); // by plot, so that the values follow new samples under a pointer that rests

/** `toPx` gives the place of an x value from the plot's left edge. */
export function followPointer(plot, { series, xAxis, yAxis, unit }, toPx) {
  const tip = plot.querySelector(".tip");
  const rule = plot.querySelector(".rule");
  const show = () => {
    const named = pointerPx.has(plot) ? series.filter(({ shape }) => shape !== "band") : [];
    const found = named.map((each) => ({ ...each, row: nearest(each, toPx, pointerPx.get(plot)) }));
    const shown = found.filter(({ row }) => row >= 0);
    tip.hidden = rule.hidden = !shown.length;
    if (!shown.length) return;
    const value = ({ y, row }) => number(y[row], yAxis.decimals, unit.split(",")[0]);
    setText(tip, shown.map((each) => `${each.name}: ${value(each)} at ${xAxis.name(each.x[each.row])}`).join("\n"));
    const px = toPx(shown[0].x[shown[0].row]);
    rule.style.left = `${px}px`;
    tip.style.left = `${Math.max(Math.min(px + 10, plot.clientWidth - tip.offsetWidth), 0)}px`;
  };
  plot.onpointermove = plot.onpointerdown = (event) => {
    pointerPx.set(plot, event.clientX - plot.getBoundingClientRect().left);
    show();
  };
  plot.onpointerleave = () => {
    pointerPx.delete(plot);
    show();
  };
  show();
}

function nearest({ x, y }, toPx, wantedPx) {
  let [best, leastPx] = [-1, Infinity];
  x.forEach((value, row) => {
    const awayPx = Math.abs(toPx(value) - wantedPx);
    if (awayPx < leastPx && Number.isFinite(y[row])) [best, leastPx] = [row, awayPx];
  });
  return best;
}
