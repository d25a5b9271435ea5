// What shows above and below every view: the connection, trips on any channel, and ignored messages.

import { addressOf, here, lastList } from "./address.js";
import { byId, setAttributes, setText } from "./dom.js";
import { markLive } from "./status.js";

export function showHeader(view, serverLost) {
  const { address, problem } = view.broker;
  const outage = serverLost
    ? "No connection to the dashboard's server. Nothing here is live. Trying again."
    : problem && `No connection to the broker at ${address} (${problem}). Nothing here is live. Trying again.`;
  byId("outage").hidden = !outage;
  setText(byId("outage"), outage ?? "");
  setText(byId("connection"), outage ? "Disconnected" : `Broker ${address}`);

  byId("views").hidden = !view.journals.length;
  const isOfTests = here().view === "tests" || here().test !== null;
  setAttributes(byId("to-channels"), { href: lastList.channels, "aria-current": isOfTests ? "false" : "page" });
  setAttributes(byId("to-tests"), { href: lastList.tests, "aria-current": isOfTests ? "page" : "false" });
  showAttention(view.channels);

  const { count, last } = view.ignored;
  setText(byId("ignored"), count ? `Messages ignored: ${count}. The last was on ${last}.` : "");
}

/** It leads to the channel that it counts, or to a list of them. */
function showAttention(channels) {
  const tripped = channels.filter((channel) => channel.trip !== null);
  const counted = tripped.length ? tripped : channels.filter((channel) => channel.status !== "live");
  const words = counted.length ? `${counted.length} ${tripped.length ? "tripped" : "not live"}` : "";
  const filter = tripped.length ? "tripped" : "not-live";
  const href = counted.length === 1 ? addressOf(counted[0].id) : addressOf("", { filter });
  const badge = byId("attention");
  badge.hidden = !words;
  setAttributes(badge, { "data-kind": tripped.length ? "tripped" : "stale", href });
  setText(badge.firstElementChild, words);
  markLive(badge, tripped.length ? "daemon" : null, tripped);
  const title = `${words && `(${badge.textContent}) `}bms-daemon`;
  if (document.title !== title) document.title = title;
}
