// What a mouse or fingers do on the charts. A drag up or down, and the plain wheel, are left to scroll the page.

import { dropCursor, keepCursor, moveCursor } from "./cursor.js";
import { MARGIN_PX } from "./plot.js";

const LEAST_DRAG_PX = { mouse: 5, other: 12 };
const WHEEL_PX = 300; // zooms by a factor of e
const WHEEL_ENDS_MS = 250;

const plotOf = (event) => event.target.closest(".plot");
const timeAt = (share, [fromS, toS]) => fromS + share * (toS - fromS);
const inside = (share) => Math.min(Math.max(share, 0), 1);
const chosenShares = ({ began, now }) => [Math.min(began, now), Math.max(began, now)].map(inside);

function shareOf(plot, { clientX }) {
  return (clientX - plot.getBoundingClientRect().left - MARGIN_PX.left) / plot.frame.width;
}

/** `shown` gives the times on show, and `zoomTo` goes to others. `move` previews some until `settle`, or a null. */
export function followGestures(charts, { shown, move, settle, zoomTo }) {
  const pointers = new Map(); // where each that is down began and now is, as shares of the plot's width
  let gesture = null; // its plot, its kind once that is known, and the times on show when it began
  let wheelTimer = 0;

  function showChosen(shares) {
    for (const plot of charts.querySelectorAll(".plot")) {
      const band = plot.querySelector(".chosen");
      band.hidden = !shares || !plot.chart.xAxis.isTime;
      if (band.hidden) continue;
      band.style.left = `${MARGIN_PX.left + shares[0] * plot.frame.width}px`;
      band.style.width = `${(shares[1] - shares[0]) * plot.frame.width}px`;
    }
  }

  /** The times that keep each pointer on the moment that it began on. */
  function heldTimes() {
    const [first, second] = pointers.values();
    const apart = (when) => Math.max(Math.abs(first[when] - second[when]), 0.03);
    const middle = (when) => (first[when] + (second ?? first)[when]) / 2;
    const lengthS = (gesture.times[1] - gesture.times[0]) * (second ? apart("began") / apart("now") : 1);
    const fromS = timeAt(middle("began"), gesture.times) - middle("now") * lengthS;
    return [fromS, fromS + lengthS];
  }

  function end() {
    if (gesture?.kind === "hold") move(null);
    gesture = null;
    pointers.clear();
    showChosen(null);
  }

  charts.addEventListener("pointerdown", (event) => {
    if (event.isPrimary) end();
    const plot = gesture?.plot ?? plotOf(event);
    if (!plot || event.button > 1 || pointers.size > 1) return;
    plot.setPointerCapture(event.pointerId);
    const share = shareOf(plot, event);
    for (const each of pointers.values()) each.began = each.now;
    pointers.set(event.pointerId, { began: share, now: share });
    const isPinch = pointers.size > 1 && plot.chart.xAxis.isTime;
    gesture = { plot, times: shown(), kind: isPinch ? "hold" : null, pans: event.shiftKey || event.button === 1 };
    showChosen(null);
  });

  charts.addEventListener("pointermove", (event) => {
    const pointer = pointers.get(event.pointerId);
    if (!pointer) return event.pointerType === "touch" || moveCursor(plotOf(event), event);
    const { plot } = gesture;
    pointer.now = shareOf(plot, event);
    const leastPx = LEAST_DRAG_PX[event.pointerType] ?? LEAST_DRAG_PX.other;
    const isDrag = Math.abs(pointer.now - pointer.began) * plot.frame.width >= leastPx && plot.chart.xAxis.isTime;
    if (gesture.kind !== "hold") gesture.kind = isDrag ? (gesture.pans ? "hold" : "choose") : null;
    showChosen(gesture.kind === "choose" ? chosenShares(pointer) : null);
    if (gesture.kind === "hold") move(heldTimes());
  });

  charts.addEventListener("pointerup", (event) => {
    const pointer = pointers.get(event.pointerId);
    if (!pointer) return;
    const { plot, kind, times } = gesture;
    const [from, to] = chosenShares(pointer);
    const wanted = kind === "hold" ? heldTimes() : kind && to > from && [timeAt(from, times), timeAt(to, times)];
    end();
    if (wanted) zoomTo(wanted);
    else if (!kind) keepCursor(plot, event);
  });

  charts.addEventListener("pointercancel", end);
  charts.addEventListener("pointerleave", () => moveCursor(null));
  charts.addEventListener("dblclick", (event) => {
    if (!plotOf(event)?.chart.xAxis.isTime) return;
    dropCursor();
    zoomTo(null);
  });
  // Two fingers that drift upwards would otherwise become a scroll.
  const holdPage = (event) => gesture?.kind && event.cancelable && event.preventDefault();
  charts.addEventListener("touchmove", holdPage, { passive: false });
  addEventListener("keydown", (event) => {
    if (event.key !== "Escape") return;
    end();
    dropCursor();
  });

  const onWheel = (event) => {
    const plot = plotOf(event);
    const zooms = event.ctrlKey || event.metaKey; // a pinch on a touchpad comes as this
    const pans = event.shiftKey || Math.abs(event.deltaX) > 2 * Math.abs(event.deltaY);
    if (!plot?.chart.xAxis.isTime || !(zooms || pans)) return;
    event.preventDefault();
    const [times, unitPx] = [shown(), event.deltaMode ? 30 : 1];
    const aboutS = timeAt(shareOf(plot, event), times);
    const shiftS = (((event.deltaX || event.deltaY) * unitPx) / plot.frame.width) * (times[1] - times[0]);
    const factor = Math.exp((event.deltaY * unitPx) / WHEEL_PX);
    const wanted = times.map((endS) => (zooms ? aboutS + (endS - aboutS) * factor : endS + shiftS));
    move(wanted);
    clearTimeout(wheelTimer);
    wheelTimer = setTimeout(settle, WHEEL_ENDS_MS);
  };
  charts.addEventListener("wheel", onWheel, { passive: false });
}
