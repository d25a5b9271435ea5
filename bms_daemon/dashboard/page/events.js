// A list of events, newest first. An event's time leads to the charts around it.

import { addressOf, here, zoomFields } from "./address.js";
import { fill, fromTemplate, setAttributes, syncChildren } from "./dom.js";
import { moment } from "./format.js";

const AROUND_S = 60;
const UNITS = { a: "A", s: "s" };

const spaced = (name) => name.replaceAll("_", " ");

/** `channelId` is for events that do not name their own. */
export function showEvents(list, events, channelId) {
  const byContent = new Map(events.map((event) => [JSON.stringify(event), event]));
  const newestFirst = [...byContent].reverse().sort(([, a], [, b]) => b.time_unix_s - a.time_unix_s);
  const { test } = here();
  syncChildren(list, newestFirst, {
    key: ([content]) => content,
    create: () => fromTemplate("event-template"),
    update(row, [, { time_unix_s, id, kind, message }]) {
      const text = kind === "command" ? commandText(message) : message;
      fill(row, { time: moment(time_unix_s), id: id ?? "", kind: spaced(kind), message: text });
      setAttributes(row, { "data-kind": kind });
      const zoom = zoomFields([time_unix_s - AROUND_S, time_unix_s + AROUND_S]);
      setAttributes(row.querySelector(".when"), { href: addressOf(id ?? channelId, { test, ...zoom }) });
      if (id) setAttributes(row.querySelector(".where"), { href: addressOf(id) });
    },
  });
  list.onclick = ({ target }) => {
    if (channelId && target.closest(".when")) document.getElementById("examine").scrollIntoView();
  };
}

/** The daemon notes a command as its JSON, which is cut off if it is long. */
function commandText(message) {
  try {
    const { id, command, ...fields } = JSON.parse(message);
    const given = Object.entries(fields).filter(([name, value]) => name !== "repeat" || value !== 1);
    const details = given.map(([name, value]) => fieldText(name, value, command)).join(", ");
    return `${spaced(command).replace(/^./, (first) => first.toUpperCase())}${details && `: ${details}`}`;
  } catch {
    const start = message.match(/"command":"(\w+)",?(.*)/s);
    return start ? `${commandText(`{"command":"${start[1]}"}`)}: ${start[2].replace(/["{}[\]]/g, "")}…` : message;
  }
}

function fieldText(name, value, command) {
  const [, word, unit] = name.match(/^(.*)_([as])$/) ?? [name, name];
  const label = word === "text" || command.endsWith(word) ? "" : `${spaced(word)} `;
  return `${label}${valueText(value)}${unit ? ` ${UNITS[unit]}` : ""}`;
}

function valueText(value) {
  if (Array.isArray(value)) return value.map(valueText).join("; ");
  if (typeof value !== "object" || value === null) return String(value);
  return `(${Object.entries(value).map(([name, each]) => `${spaced(name)} ${valueText(each)}`).join(", ")})`;
}
