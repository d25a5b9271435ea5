// A list of events, newest first.

import { fill, fromTemplate, setAttributes, syncChildren } from "./dom.js";
import { moment } from "./format.js";

export function showEvents(list, events) {
  const byContent = new Map(events.map((event) => [JSON.stringify(event), event]));
  const newestFirst = [...byContent].reverse().sort(([, a], [, b]) => b.time_unix_s - a.time_unix_s);
  syncChildren(list, newestFirst, {
    key: ([content]) => content,
    create: () => fromTemplate("event-template"),
    update(row, [, { time_unix_s, id, kind, message }]) {
      fill(row, { time: moment(time_unix_s), id: id ?? "", kind, message });
      setAttributes(row, { "data-kind": kind });
      if (id) setAttributes(row.querySelector("a"), { href: `#/${id}` });
    },
  });
}
