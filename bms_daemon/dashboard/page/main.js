// Chooses the view from the address: `#/` is the overview, and `#/rig/channel` one channel.

import { showChannel } from "./channel.js";
import { byId, showChoices } from "./dom.js";
import { startFeed } from "./feed.js";
import { showHeader } from "./header.js";
import { showOverview } from "./overview.js";
import { withoutServer } from "./status.js";
import { startTheme } from "./theme.js";

const SPANS = [["60", "1 min"], ["600", "10 min"], ["3600", "1 h"], ["43200", "12 h"]]; // as in history.py
const SILENCE_S = 2.5; // a server that hangs sends no error

let spanS = "600";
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
  return detailed ? String(new URLSearchParams({ channel: chosenId(), span_s: spanS })) : "";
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
  showChoices(byId("spans"), SPANS, spanS, (choice) => {
    spanS = choice;
    askNow();
  });
  const asked = new URLSearchParams(last.query);
  showChannel(chosen, asked.get("channel") === chosen.id ? view.detail : null, Number(asked.get("span_s")));
}

function showAndAsk() {
  show();
  askNow();
}

startTheme(show);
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
