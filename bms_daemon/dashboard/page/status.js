// Whether a channel's values can be believed, and the words and badges that say so.

import { setAttributes, syncChildren } from "./dom.js";
import { duration, moment } from "./format.js";

const BEHIND_S = 30;

export const LABELS = {
  tripped: "Tripped",
  stale: "Stale",
  offline: "Offline",
  implausible: "Implausible",
  idle: "Idle",
  unknown: "Unknown",
  waiting: "Waiting",
  behind: "Behind",
  simulated: "Simulated",
  live: "Live",
};

/** Every key of LABELS that applies to the channel. */
export function kindsOf(channel) {
  const applies = {
    [channel.status]: true,
    tripped: channel.trip !== null,
    behind: channel.status === "live" && channel.behind_s > BEHIND_S,
    simulated: channel.simulated,
  };
  return Object.keys(LABELS).filter((kind) => applies[kind]);
}

/** The channel as it must be shown when the server has been silent for this long. */
export function withoutServer(channel, silentS) {
  const age = channel.age_s === null ? null : channel.age_s + silentS;
  const reason = "No connection to the dashboard";
  return { ...channel, status: "unknown", reason, age_s: age, is_daemon_heard: false };
}

export const tripOf = (channel) => (channel.trip === null ? "" : channel.trip || "A limit was breached");

export function doubtOf(channel) {
  if (kindsOf(channel).includes("behind")) {
    return `Records are stamped ${duration(channel.behind_s)} ago: they are delayed, or a clock is wrong.`;
  }
  if (channel.status === "live") {
    return channel.is_recent ? "" : `This step has a period. Its last record is ${duration(channel.age_s)} old.`;
  }
  if (channel.age_s !== null) return `${channel.reason}. The last record is ${duration(channel.age_s)} old.`;
  if (!channel.record) return `${channel.reason}.`;
  return `${channel.reason}. The last record is stamped ${moment(channel.record.time_unix_s)}.`;
}

const showsNow = (channel) => channel.status === "live" && channel.is_recent;

/** The one rule: a part of the page is grey, and says "not live", unless its source is known to be live now.
 *
 * The source of most is the channel's `record`. That of a trip or a warning is the `daemon`, which may be there to give
 * it while the instrument is not. A part with no source shows the past, and claims nothing.
 */
export function markLive(part, source, channels) {
  const isLive = channels.some((each) => (source === "daemon" ? each.is_daemon_heard : showsNow(each)));
  if (source) setAttributes(part, { "data-live": isLive });
  else part.removeAttribute("data-live");
  const lapse = part.querySelector(".lapse");
  if (isLive || !source) lapse?.remove();
  else if (!lapse) {
    const words = Object.assign(document.createElement("small"), { className: "lapse", textContent: " not live" });
    (part.querySelector("h2") ?? part).append(words);
  }
}

/** The badges, and each part under the element that names its source in `data-of`. */
export function showStatus(element, channel) {
  const isTripped = channel.trip !== null && channel.is_daemon_heard;
  setAttributes(element, { "data-status": channel.status, "data-tripped": isTripped });
  for (const part of element.querySelectorAll("[data-of]")) markLive(part, part.dataset.of, [channel]);
  syncChildren(element.querySelector(".badges"), kindsOf(channel), {
    key: (kind) => kind,
    create: (kind) => Object.assign(document.createElement("span"), { textContent: LABELS[kind] }),
    update(badge, kind) {
      setAttributes(badge, { class: "badge", "data-kind": kind });
      markLive(badge, kind === channel.status ? null : "daemon", [channel]);
    },
  });
}
