// What shows above and below both views: the connection, trips on any channel, and ignored messages.

import { byId, setAttributes, setText } from "./dom.js";

export function showHeader(view, serverLost) {
  const { address, problem } = view.broker;
  const outage = serverLost
    ? "No connection to the dashboard's server. Nothing here is live. Trying again."
    : problem && `No connection to the broker at ${address} (${problem}). Nothing here is live. Trying again.`;
  byId("outage").hidden = !outage;
  setText(byId("outage"), outage ?? "");
  setText(byId("connection"), outage ? "Disconnected" : `Broker ${address}`);

  const trips = view.channels.filter((channel) => channel.trip !== null).length;
  const silent = view.channels.filter((channel) => channel.status !== "live").length;
  const attention = trips ? `${trips} tripped` : silent ? `${silent} not live` : "";
  byId("attention").hidden = !attention;
  setAttributes(byId("attention"), { "data-kind": trips ? "tripped" : "stale" });
  setText(byId("attention"), attention);
  const title = `${attention && `(${attention}) `}bms-daemon`;
  if (document.title !== title) document.title = title;

  const { count, last } = view.ignored;
  setText(byId("ignored"), count ? `Messages ignored: ${count}. The last was on ${last}.` : "");
}
