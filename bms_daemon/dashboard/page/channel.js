// The view of one channel.

import { addressOf, lastList } from "./address.js";
import { byId, fill, setAttributes } from "./dom.js";
import { showEvents } from "./events.js";
import { examine } from "./examine.js";
import * as format from "./format.js";
import { progressTexts, tripTexts } from "./progress.js";
import { doubtOf, showStatus } from "./status.js";

/** `detail` is null until the server has sent this channel's. */
export function showChannel(channel, detail, hasJournal) {
  const record = detail?.record ?? {};
  const root = byId("channel");
  const isRebuilding = detail?.history.is_rebuilding && channel.is_daemon_heard && !hasJournal;
  const hasChargeLimit = Number.isFinite(record.charge_limit_a);
  showStatus(root, channel);
  fill(root, {
    rig: channel.rig,
    name: channel.name,
    about: about(detail?.info),
    ...tripTexts(channel, detail?.info, detail?.events ?? []),
    ...progressTexts(record, detail?.info, detail?.history.test, detail?.checks),
    doubt: doubtOf(channel),
    rebuilding: isRebuilding ? "The daemon is still reading its journal for earlier history." : "",
    soc: format.percent(record.soc),
    band: socNote(record, detail?.truth),
    reportedSoc: Number.isFinite(record.reported_soc) ? `device says ${format.percent(record.reported_soc)}` : "",
    voltage: format.quantity(record.voltage_v, "V"),
    voltageNote: spreadOf(record.cell_voltage_v),
    current: format.quantity(record.current_a, "A"),
    direction: format.flow(channel, record),
    temperature: format.celsius(record.temperature_c),
    timeToCutoff: format.duration(format.timeToCutoffS(channel, record)),
    dischargeLimit: format.quantity(record.discharge_limit_a, "A"),
    chargeLimit: hasChargeLimit ? `discharge;\n${format.quantity(record.charge_limit_a, "A")} charge` : "",
    capacity: format.quantity(record.capacity_ah, "Ah"),
    health: Number.isFinite(record.soh) ? `${format.percent(record.soh)} of nominal` : "",
    resistance: format.quantity(record.r0_ohm, "mΩ", 1000),
    offset: format.number(record.current_offset_a, 1, "mA", 1000),
  });
  setAttributes(byId("back"), { href: lastList.channels });
  setAttributes(byId("own-tests"), { href: addressOf("", { view: "tests", search: channel.id }) });
  byId("own-tests").hidden = !hasJournal;
  showEvents(byId("channel-events"), detail?.events ?? [], channel.id);
  examine(root, { id: channel.id, hasJournal, channel, detail, checks: detail?.checks ?? [] });
}

function about(info) {
  if (!info) return "";
  const cells = info.cells > 1 ? `${info.cells} × ${info.cell}` : info.cell;
  const rate = info.period_s > 0 && info.period_s < 1 ? `${Number((1 / info.period_s).toFixed(1))} Hz` : "";
  return [cells, `${info.filter} filter`, rate || `every ${info.period_s} s`].join(" · ");
}

function socNote(record, truth) {
  if (!Number.isFinite(record.soc_sigma)) return "";
  return `${format.band(record.soc_sigma)} (2σ)${truth ? `, truth ${format.percent(truth.soc)}` : ""}`;
}

function spreadOf(cellVoltages) {
  const known = (cellVoltages ?? []).filter(Number.isFinite);
  if (known.length < 2) return "";
  return `cells within ${format.number(Math.max(...known) - Math.min(...known), 0, "mV", 1000)}`;
}
