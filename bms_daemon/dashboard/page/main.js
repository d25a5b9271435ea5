// Shows the view that the address names, whenever the address changes or the server has answered.

import { followAddress, here, queryOf, setHome } from "./address.js";
import { showChannel } from "./channel.js";
import { byId } from "./dom.js";
import { startExamining } from "./examine.js";
import { startFeed } from "./feed.js";
import { showHeader } from "./header.js";
import { whenAnswered } from "./journal.js";
import { showOverview } from "./overview.js";
import { withoutServer } from "./status.js";
import { showTest, showTests } from "./tests.js";
import { startTheme } from "./theme.js";

const SILENCE_S = 2.5; // a server that hangs sends no error

let last = null;
let failed = false;
let shownPlace = "";

const silentS = () => (Date.now() - last.receivedMs) / 1000; // unlike performance.now, this runs on in sleep
const serverLost = () => failed || silentS() > SILENCE_S;

function query() {
  const { id, test, span, zoom } = here();
  if (!id || test !== null || document.hidden) return "";
  return queryOf({ channel: id, span_s: span, from_unix_s: zoom?.[0], to_unix_s: zoom?.[1] });
}

function show() {
  if (!last) return;
  const lost = serverLost();
  const channels = last.view.channels.map((channel) => (lost ? withoutServer(channel, silentS()) : channel));
  const view = { ...last.view, channels };
  const { id, test, view: list } = here();
  const chosen = channels.find((channel) => channel.id === id);
  const name = test !== null ? "test" : chosen ? "channel" : list === "tests" ? "tests" : "overview";
  showHeader(view, lost);
  for (const main of document.querySelectorAll("main")) main.hidden = main.id !== name;
  const place = JSON.stringify([name, id, test, here().skip]);
  if (shownPlace && place !== shownPlace) scrollTo(0, 0);
  shownPlace = place;
  if (name === "overview") showOverview(view);
  else if (name === "tests") showTests(channels);
  else if (name === "test") showTest(id, test, channels);
  else {
    const detail = new URLSearchParams(last.query).get("channel") === id ? view.detail : null;
    const hasJournal = view.journals.includes(chosen.rig);
    showChannel(chosen, detail && { ...detail, isOfAddress: last.query === query() }, hasJournal);
  }
}

function showAndAsk() {
  show();
  askNow();
}

startTheme();
startExamining(show);
whenAnswered(show);
const askNow = startFeed(query, (view, asked) => {
  failed = !view;
  if (view) {
    last = { view, query: asked, receivedMs: Date.now() };
    setHome(view.channels.length === 1 ? view.channels[0].id : "");
  }
  show();
});
setInterval(() => last && serverLost() && show(), 500);

followAddress(showAndAsk);
document.addEventListener("visibilitychange", showAndAsk);
addEventListener("resize", show);
new ResizeObserver(([{ target }]) => {
  document.body.style.setProperty("--top", `${target.offsetHeight}px`);
}).observe(byId("outage").parentElement);
