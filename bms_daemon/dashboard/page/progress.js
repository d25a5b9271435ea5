// Where a channel's test stands, and why it tripped. A daemon of the first release gives only some of this.

import { celsius, moment, percent, quantity } from "./format.js";
import { tripOf } from "./status.js";

const OUTPUTS = { on: "On", off: "Off" };

export const joined = (...parts) => parts.filter(Boolean).join(" · ");

const outOf = (number, total) => (Number.isFinite(number) ? `${number}${total ? ` of ${total}` : ""}` : "");

/** The last record may be older than the procedure's end, which `info` tells at once. */
const isUnderWay = (info) => !info || info.activity === "running" || info.activity === "paused";

export const stepOf = (record, info) => (isUnderWay(info) ? outOf((record.step_index ?? NaN) + 1, info?.steps) : "");
export const cycleOf = (record, info) => (isUnderWay(info) ? outOf(record.cycle, info?.cycles) : "");

/** The texts of the tiles under the readings. A tile with no value is left out. */
export function progressTexts(record, info, latestTest, checks) {
  const isPaused = info?.activity === "paused";
  const test = info ? info.test : record.test;
  const hasMoved = Number.isFinite(record.step_ah) && (isUnderWay(info) || Boolean(test));
  const moved = (value, unit) => quantity(Math.abs(value ?? NaN), unit);
  const way = record.step_ah > 0 ? "out" : record.step_ah < 0 ? "in" : "";
  return {
    test: test ?? info?.procedure ?? latestTest?.name ?? "",
    testNote: testNote(info, test, latestTest),
    cellId: (info ? info.cell_id : record.cell_id) ?? "",
    cellNote: !test && latestTest ? "on the channel now" : "",
    step: isPaused ? stepOf(latestTest ?? record, info) || "–" : stepOf(record, info),
    stepNote: isPaused ? "paused" : (record.step ?? ""),
    cycle: cycleOf(record, info),
    block: record.block ? `in ${record.block}` : "",
    ...retentionTexts(info?.retention, checks),
    ...outputTexts(record, info),
    awaited: info?.awaits_operator ? `Waiting for the operator: ${info.awaits_operator}. Send resume to go on.` : "",
    moved: hasMoved ? moved(record.step_ah, "Ah") : "",
    movedNote: hasMoved ? `${moved(record.step_wh, "Wh")} ${way}`.trim() : "",
  };
}

function testNote(info, test, latestTest) {
  if (test) return joined(info?.procedure, info?.test_start_unix_s && `since ${moment(info.test_start_unix_s)}`);
  return latestTest && !info?.procedure ? `ended ${moment(latestTest.end_unix_s)}` : "";
}

function outputTexts(record, info) {
  const output = info?.output;
  const hasSetPoint = output === "on" && Number.isFinite(record.set_point_a);
  const outputNote = hasSetPoint ? `set point ${quantity(record.set_point_a, "A")}` : "";
  return { output: OUTPUTS[output] ?? "", outputNote, unconfirmed: output === "unknown" ? "Not confirmed off" : "" };
}

/** Of the first named block, and under it the others. `checks` still have it when the procedure has ended. */
export function retentionTexts(retention, checks = []) {
  const shares = new Map([...checks.map((each) => [each.block, each.retention]), ...Object.entries(retention ?? {})]);
  const [first, ...others] = shares;
  if (!first) return { retention: "", retentionNote: "" };
  const last = checks.findLast(({ block }) => block === first[0]);
  const own = last ? `${first[0]} ${last.number}, ${quantity(last.capacity_ah, "Ah")}` : first[0];
  const notes = others.map(([block, share]) => `${block} ${percent(share)}`);
  return { retention: percent(first[1]), retentionNote: joined(own, ...notes) };
}

export function tripTexts(channel, info, events) {
  if (channel.trip === null) return { trip: "", tripReading: "" };
  const event = events.findLast(({ kind, message }) => kind === "trip" && message.includes(channel.trip));
  const timeUnixS = info?.trip_unix_s ?? event?.time_unix_s;
  return {
    trip: `Tripped${timeUnixS ? ` on ${moment(timeUnixS)}` : ""}: ${tripOf(channel)}`,
    tripReading: info?.trip_reading ? `The reading that did it: ${readingOf(info.trip_reading)}` : "",
  };
}

function readingOf({ voltage_v, current_a, temperature_c, cell_voltage_v }) {
  const cells = cell_voltage_v ?? [];
  const known = cells.filter(Number.isFinite);
  const cell = (which, voltage) => `${which} cell ${cells.indexOf(voltage) + 1} at ${quantity(voltage, "V")}`;
  const voltage = voltage_v ?? (cells.length === 1 ? cells[0] : null);
  return joined(
    Number.isFinite(voltage) && quantity(voltage, "V"),
    Number.isFinite(current_a) && quantity(current_a, "A"),
    Number.isFinite(temperature_c) && celsius(temperature_c),
    known.length > 1 && `${cell("lowest", Math.min(...known))}, ${cell("highest", Math.max(...known))}`,
    cells.includes(null) && `no voltage from cell ${cells.indexOf(null) + 1}`,
  );
}
