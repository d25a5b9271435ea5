// The overview: a card for each channel, grouped by rig.

import { amend, here } from "./address.js";
import { byId, fill, fromTemplate, setAttributes, setText, showChoices, showSearch, syncChildren } from "./dom.js";
import { showEvents } from "./events.js";
import { band, celsius, duration, flow, moment, percent, quantity, timeToCutoffS } from "./format.js";
import { cycleOf, joined, retentionTexts, stepOf } from "./progress.js";
import { LABELS, doubtOf, kindsOf, markLive, showStatus, tripOf } from "./status.js";

const BACKLOG_SHOWN = 2000; // fewer may simply be in flight
const FILTERS = { all: "All", ...LABELS, "not-live": "Not live" };
const naturalOrder = new Intl.Collator("en", { numeric: true }).compare;

const isOfKind = (channel, kind) =>
  kind === "all" || (kind === "not-live" ? channel.status !== "live" : kindsOf(channel).includes(kind));

export function showOverview(view) {
  const filter = Object.hasOwn(FILTERS, here().filter) ? here().filter : "all";
  const ofKind = (kind) => view.channels.filter((channel) => isOfKind(channel, kind));
  const choices = Object.entries(FILTERS)
    .filter(([kind]) => kind === filter || kind === "all" || (kind in LABELS && ofKind(kind).length))
    .map(([kind, label]) => [kind, `${label} ${ofKind(kind).length}`]);
  showChoices(byId("filters"), choices, filter, (kind) => amend({ filter: kind === "all" ? null : kind }));
  showSearch(byId("search"), here().search, (search) => amend({ search }, { replace: true }));

  const wanted = here().search.trim().toLowerCase();
  const channels = ofKind(filter)
    .filter((channel) => joined(channel.id, channel.info?.cell_id, channel.info?.test).toLowerCase().includes(wanted))
    .sort((a, b) => naturalOrder(a.rig, b.rig) || naturalOrder(a.name, b.name));
  const rigs = new Map(view.rigs.map((rig) => [rig.name, rig]));
  syncChildren(byId("rigs"), [...new Set(channels.map((channel) => channel.rig))], {
    key: (name) => name,
    create: () => fromTemplate("rig-template"),
    update(section, name) {
      const rig = rigs.get(name);
      fill(section, { name, absence: rig?.online === false ? "The daemon is offline" : "", problem: problemOf(rig) });
      markLive(section.querySelector("h2 [data-of]"), "daemon", view.channels.filter((each) => each.rig === name));
      const own = channels.filter((channel) => channel.rig === name);
      syncChildren(section.querySelector(".cards"), own, {
        key: (channel) => channel.id,
        create: () => fromTemplate("card-template"),
        update: showCard,
      });
    },
  });
  const whyNone = view.channels.length ? "No channel matches." : "No rig has published to this broker yet.";
  setText(byId("no-channels"), channels.length ? "" : whyNone);
  showEvents(byId("all-events"), view.events);
}

function problemOf(rig) {
  if (rig?.health?.journal_ok === false) return "The journal cannot be written";
  return rig?.health?.backlog > BACKLOG_SHOWN ? `${rig.health.backlog} messages still to backfill` : "";
}

function showCard(card, channel) {
  const record = channel.record ?? {};
  const { retention } = retentionTexts(channel.info?.retention);
  const leftS = timeToCutoffS(channel, record);
  fill(card, {
    name: channel.name,
    soc: percent(record.soc),
    band: band(record.soc_sigma),
    timeToCutoff: Number.isFinite(leftS) ? `${duration(leftS)} left` : "",
    voltage: quantity(record.voltage_v, "V"),
    current: quantity(record.current_a, "A"),
    temperature: celsius(record.temperature_c),
    trip: tripOf(channel),
    test: joined(channel.info?.cell_id, channel.info?.test),
    retention: retention && `Retention ${retention}`,
    note: noteOf(channel),
    warning: warningOf(channel.info),
    silence: silenceOf(channel),
  });
  const title = [channel.id, tripOf(channel), doubtOf(channel) || record.step].filter(Boolean).join("\n");
  setAttributes(card, { href: `#/${channel.id}`, title });
  showStatus(card, channel);
  showGauge(card, record.soc ?? 0, 2 * (record.soc_sigma ?? 0));
}

function warningOf(info) {
  if (info?.output === "unknown") return "Output not confirmed off";
  return info?.awaits_operator ? "Waiting for the operator" : "";
}

function silenceOf({ status, age_s, reason }) {
  if (status === "live") return "";
  return age_s === null ? reason : `Last record ${duration(age_s)} ago`;
}

function noteOf(channel) {
  const { record, info } = channel;
  if (channel.trip !== null) return info?.trip_unix_s ? `Tripped on ${moment(info.trip_unix_s)}` : "";
  if (!record) return "";
  if (info?.activity === "paused") return "Procedure paused";
  const [step, cycle] = [stepOf(record, info), cycleOf(record, info)];
  const place = info?.cycles > 1 && cycle ? `Cycle ${cycle}` : step && `Step ${step}`;
  return joined(place, record.step) || flow(channel, record).replace(/^./, (first) => first.toUpperCase());
}

/** Solid up to the lower end of the band, and pale across it. */
function showGauge(card, soc, twoSigma) {
  const width = (share) => `width:${(100 * Math.min(Math.max(share, 0), 1)).toFixed(1)}%`;
  setAttributes(card.querySelector(".level"), { style: width(soc - twoSigma) });
  setAttributes(card.querySelector(".spread"), { style: width(soc + twoSigma) });
}
