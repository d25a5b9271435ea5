// The charts of a channel or a test: which times they show, and from which samples.

import { LATEST_UNIX_S, SPANS, amend, here, zoomFields } from "./address.js";
import { extent } from "./axes.js";
import { cellCharts } from "./cell-charts.js";
import { forgetCursor, keptTimeS, showCursor } from "./cursor.js";
import { byId, setText, showChoices } from "./dom.js";
import { count, length, moment } from "./format.js";
import { followGestures } from "./gestures.js";
import { Question } from "./journal.js";
import { showCharts } from "./plot.js";
import { retentionCharts } from "./retention-chart.js";
import { around, extended, readSamples } from "./samples.js";
import { markLive } from "./status.js";
import { timeCharts } from "./time-charts.js";

const NARROW_PX = 1000;
const SHORTEST_SPAN_S = 10;
const SHORTEST_ZOOM_S = 0.01;
const ZOOM_FACTOR = 3; // of a button
const DRAWN_SHARE = 0.15; // a long reading is drawn each time that it has got so much further
const RENEW_S = [2, 60]; // a growing journal is read again as it gains a pixel, within these

const samplesQuestion = new Question("samples");
let subject = ""; // the channel or test that all of the following are of
let shown = null; // the times
let whole = null; // and those before the zoom
let moving = null; // and those of a gesture that has not ended
let fromJournal = null; // the last answer that was shown
let drawn = [];

/** Put the charts into `root`. A live channel has a `channel` and a `detail`, and a test its name in `test`. */
export function examine(root, { id, test = null, hasJournal, channel, detail, checks }) {
  if (byId("examine").parentElement !== root) root.lastElementChild.before(byId("examine"));
  if (subject !== JSON.stringify([id, test])) {
    [subject, shown, whole, moving, fromJournal] = [JSON.stringify([id, test]), null, null, null, null];
    forgetCursor();
  }
  const zoom = moving ?? here().zoom;
  const history = detail?.history;
  const journal = hasJournal ? askJournal(id, test, detail) : {};
  const isAnswered = journal.answer?.done_share === 1;
  // What has been read so far is better than nothing, but not than a coarser whole.
  const isWorthDrawing = !fromJournal || journal.answer?.done_share > fromJournal.done_share + DRAWN_SHARE;
  if (isAnswered || (journal.answer?.count && !history?.samples && isWorthDrawing)) {
    fromJournal = journal.answer;
  } else if (journal.problem && history) fromJournal = null;

  const record = detail?.record;
  const content = [subject, byId("charts").clientWidth, fromJournal, history?.samples, String(zoom)];
  content.push(JSON.stringify([record?.cell_soc, record?.cell_voltage_v, checks]));
  if (content.some((each, index) => each !== drawn[index])) {
    drawn = content;
    draw(detail, zoom, checks);
  }
  for (const panel of byId("charts").children) {
    const { isOfNow, xAxis } = panel.querySelector(".plot").chart;
    markLive(panel, channel && (isOfNow || (xAxis.isTime && !zoom)) ? "record" : null, channel ? [channel] : []);
  }
  setText(byId("detail"), hasJournal ? journalNote(journal) : "The history is thinned, and keeps extreme values.");
  showTools(test, history, zoom);
}

function askJournal(id, test, detail) {
  const { zoom, span } = here();
  if (!zoom && test === null && !detail?.isOfAddress) return {}; // the server has yet to say which times those are
  const [rig, channel] = id.split("/");
  const [from_unix_s, to_unix_s] = zoom ?? detail?.history.times ?? [];
  const pixels = Math.min(100 * Math.ceil(innerWidth / (innerWidth < NARROW_PX ? 100 : 200)), 1000);
  const renewS = Math.min(Math.max(shown ? (shown[1] - shown[0]) / pixels : 0, RENEW_S[0]), RENEW_S[1]);
  const ageS = ({ done_share, is_open }) => (done_share < 1 ? 0 : is_open || !(zoom || test) ? renewS : Infinity);
  const key = JSON.stringify([subject, pixels, zoom ?? [span, detail?.history.span]]);
  return samplesQuestion.ask({ rig, channel, test, from_unix_s, to_unix_s, pixels }, ageS, key);
}

function journalNote({ answer, problem }) {
  if (problem) return problem;
  if (!answer) return "Reading the journal…";
  if (answer.done_share < 1) return `Reading the journal: ${Math.floor(100 * answer.done_share)} %…`;
  if (!answer.count) return "The journal has no sample of this time.";
  if (answer.is_whole) return `Every sample is shown: ${count(answer.count)}.`;
  return `${count(answer.count)} samples, shown by the lowest and highest of each pixel.`;
}

function draw(detail, zoom, checks) {
  if (fromJournal) fromJournal.table ??= readSamples(fromJournal);
  const own = detail ? readSamples(detail.history) : fromJournal?.table;
  if (!own) return showCharts(byId("charts"), []);
  const samples = fromJournal && detail ? extended(fromJournal.table, own) : own;
  const [fromS, toS] = detail?.history.times ?? [-Infinity, Infinity];
  const [firstS, lastS = Date.now() / 1000] = extent(samples.time_unix_s.filter((at) => at >= fromS && at <= toS));
  shown = zoom ?? [Math.min(firstS ?? lastS, lastS - SHORTEST_SPAN_S), lastS];
  if (!zoom && (!detail || detail.isOfAddress)) whole = shown;
  const overTime = timeCharts(around(samples, shown), own, shown, innerWidth < NARROW_PX);
  const ofSize = (size) => overTime.filter((chart) => chart.size === size);
  const others = [...(detail ? cellCharts(detail) : []), ...ofSize("small"), ...retentionCharts(checks)];
  showCharts(byId("charts"), [...ofSize("large"), ...others]);
  showCursor();
}

function showTools(test, history, zoom) {
  const spans = test === null ? SPANS.filter(([each]) => each !== "test" || history?.test) : [];
  const chosen = zoom ? null : here().span || history?.span;
  showChoices(byId("spans"), spans, chosen, (span) => amend({ span, ...zoomFields(null) }));
  byId("spans").hidden = !spans.length;
  byId("zoom-reset").disabled = byId("later").disabled = !zoom;
  setText(byId("shown"), shown ? `${length(shown[1] - shown[0])} from ${moment(shown[0])}` : "");
}

/** Within what the address and the server take. */
function bounded([fromS, toS]) {
  const lengthS = Math.min(Math.max(toS - fromS, SHORTEST_ZOOM_S), LATEST_UNIX_S);
  const startS = Math.min(Math.max((fromS + toS - lengthS) / 2, 0), LATEST_UNIX_S - lengthS);
  return [startS, startS + lengthS];
}

function zoomTo(times) {
  moving = null;
  amend(zoomFields(times && bounded(times)));
}

export function startExamining(showAgain) {
  const onClick = (id, act) => byId(id).addEventListener("click", () => shown && act(...shown, shown[1] - shown[0]));
  const scaled = (fromS, toS, factor) => {
    const aboutS = keptTimeS() >= fromS && keptTimeS() <= toS ? keptTimeS() : (fromS + toS) / 2;
    return [fromS, toS].map((endS) => aboutS + (endS - aboutS) * factor);
  };
  onClick("earlier", (fromS, toS, lengthS) => zoomTo([fromS - lengthS / 2, toS - lengthS / 2]));
  onClick("later", (fromS, toS, lengthS) => zoomTo([fromS + lengthS / 2, toS + lengthS / 2]));
  onClick("zoom-in", (fromS, toS) => zoomTo(scaled(fromS, toS, 1 / ZOOM_FACTOR)));
  onClick("zoom-out", (fromS, toS, lengthS) => {
    const wholeS = whole ? whole[1] - whole[0] : 0;
    const regainsWhole = here().zoom && lengthS < wholeS && lengthS * ZOOM_FACTOR >= 0.99 * wholeS;
    zoomTo(regainsWhole ? null : scaled(fromS, toS, ZOOM_FACTOR));
  });
  byId("zoom-reset").addEventListener("click", () => zoomTo(null));
  let frame = 0;
  followGestures(byId("charts"), {
    shown: () => moving ?? shown,
    move(times) {
      moving = times && bounded(times);
      cancelAnimationFrame(frame);
      frame = requestAnimationFrame(showAgain);
    },
    settle: () => moving && zoomTo(moving),
    zoomTo,
  });
}
