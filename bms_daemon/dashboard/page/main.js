// Chooses the view from the address: `#/` is the overview, and `#/rig/channel` one channel.

import { showChannel } from "./channel.js";
import { byId, showChoices } from "./dom.js";
import { startFeed } from "./feed.js";
import { showHeader } from "./header.js";
import { showOverview } from "./overview.js";
import { withoutServer } from "./status.js";
import { startTheme } from "./theme.js";

const SPANS = [ // as in history.py
  ["60", "1 min"], ["600", "10 min"], ["3600", "1 h"], ["43200", "12 h"], ["604800", "7 days"],
  ["test", "Whole test"], ["all", "All"],
];
const SILENCE_S = 2.5; // a server that hangs sends no error

let span = ""; // until one is chosen, the server chooses
let last = null;
let failed = false;

const silentS = () => (Date.now() - last.receivedMs) / 1000; // unlike performance.now, this runs on in sleep
const serverLost = () => failed || silentS() > SILENCE_S;

/** With no choice made, a broker with only one channel opens on that channel. */
function chosenId() {
  const channels = last?.view.channels ?? [];
  return location.hash ? location.hash.slice(2) : channels.length === 1 ? channels[0].id : "";
}

function query() {
  const detailed = chosenId() && !document.hidden;
  return detailed ? String(new URLSearchParams({ channel: chosenId(), span_s: span })) : "";
}

function show() {
  if (!last) return;
  const lost = serverLost();
  const channels = last.view.channels.map((channel) => (lost ? withoutServer(channel, silentS()) : channel));
  const view = { ...last.view, channels };
  const chosen = channels.find((channel) => channel.id === chosenId());
  showHeader(view, lost);
  byId("overview").hidden = Boolean(chosen);
  byId("channel").hidden = !chosen;
  if (!chosen) return showOverview(view, show);
  const detail = new URLSearchParams(last.query).get("channel") === chosen.id ? view.detail : null;
  const spans = SPANS.filter(([each]) => each !== "test" || detail?.history.test);
  showChoices(byId("spans"), spans, detail?.history.span ?? span, (choice) => {
    span = choice;
    askNow();
  });
  showChannel(chosen, detail);
}

function showAndAsk() {
  show();
  askNow();
}

startTheme();
const askNow = startFeed(query, (view, asked) => {
  failed = !view;
  if (view) last = { view, query: asked, receivedMs: Date.now() };
  show();
});
setInterval(() => last && serverLost() && show(), 500);
addEventListener("hashchange", () => {
  scrollTo(0, 0);
  showAndAsk();
});
document.addEventListener("visibilitychange", showAndAsk);
