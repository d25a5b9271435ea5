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
  if (channel.status === "live") return "";
  if (channel.age_s !== null) return `${channel.reason}. The last record is ${duration(channel.age_s)} old.`;
  if (!channel.record) return `${channel.reason}.`;
  return `${channel.reason}. The last record is stamped ${moment(channel.record.time_unix_s)}.`;
}

const IS_LIVE = {
  record: (channel) => channel.status === "live",
  reading: (channel) => channel.status === "live" && channel.is_recent,
  daemon: (channel) => channel.is_daemon_heard,
};

/** The one rule: a part of the page is grey, and says "not live", unless its source is known to be live now.
 *
 * The source of most is the channel's `record`. A `reading` in it also ages within a step's period. The source of a trip
 * or a warning is the `daemon`, which may be there while the instrument is not. A part with none shows the past.
 */
export function markLive(part, source, channels) {
  const isLive = Boolean(source) && channels.some(IS_LIVE[source]);
  if (source) setAttributes(part, { "data-live": isLive });
  else part.removeAttribute("data-live");
  const lapse = part.querySelector(".lapse");
  if (isLive || !source) return lapse?.remove();
  const words = lapse ?? Object.assign(document.createElement("small"), { className: "lapse" });
  const text = source === "reading" && IS_LIVE.record(channels[0]) ? ` ${duration(channels[0].age_s)} ago` : " not live";
  if (words.textContent !== text) words.textContent = text;
  if (!lapse) (part.querySelector("h2") ?? part).append(words);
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
