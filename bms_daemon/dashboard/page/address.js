// All that a user has chosen lives in the address, so that a reload, a link and the Back button keep it.
//
//   #/?filter=tripped&search=b17        the channels
//   #/rig/channel?span=600              one channel; `from` and `to`, in Unix seconds, zoom it
//   #/?view=tests&search=b17&skip=50    the journals' tests
//   #/rig/channel?test=name             one test, which zooms likewise

export const SPANS = [ // as in history.py
  ["60", "1 min"], ["600", "10 min"], ["3600", "1 h"], ["43200", "12 h"], ["604800", "7 days"],
  ["test", "Whole test"], ["all", "All"],
];
export const LATEST_UNIX_S = 1e11;

/** The two lists as they were last seen, for the links that lead back to them. */
export const lastList = { channels: "#/", tests: "#/?view=tests" };

let homeId = "";
let onChange = () => {};

/** With no choice made, a broker with only one channel opens on that channel. */
export function setHome(id) {
  homeId = id;
}

function split() {
  const [, path, query = ""] = location.hash.match(/^#?\/?([^?]*)(?:\?(.*))?/s);
  return [location.hash ? path.replace(/\/$/, "") : homeId, new URLSearchParams(query)];
}

/** What makes no sense in an address is left out. */
export function here() {
  const [id, query] = split();
  const [from, to] = ["from", "to"].map((name) => Number.parseFloat(query.get(name)));
  return {
    id,
    view: query.get("view"),
    test: id ? query.get("test") : null,
    filter: query.get("filter"),
    search: (query.get("search") ?? "").slice(0, 300),
    skip: Math.min(Math.max(Number.parseInt(query.get("skip")) || 0, 0), 1e9),
    span: SPANS.some(([each]) => each === query.get("span")) ? query.get("span") : "",
    zoom: from >= 0 && to - from >= 0.001 && to <= LATEST_UNIX_S ? [from, to] : null,
  };
}

/** A query without the fields that have no value. */
export function queryOf(fields) {
  return String(new URLSearchParams(Object.entries(fields).filter(([, value]) => (value ?? "") !== "")));
}

export function addressOf(id, fields = {}) {
  const query = queryOf(fields);
  return `#/${id}${query && `?${query}`}`;
}

export function zoomFields(zoom) {
  const [from, to] = zoom?.map((timeS) => Number(timeS.toFixed(3))) ?? [];
  return { from, to };
}

/** The present address with some fields changed. */
export function amended(changes) {
  const [id, query] = split();
  return addressOf(id, { ...Object.fromEntries(query), ...changes });
}

/** Go there. With `replace`, Back skips the address that is left. */
export function amend(changes, { replace = false } = {}) {
  const address = amended(changes);
  if (address === location.hash) return;
  history[replace ? "replaceState" : "pushState"](null, "", address);
  changed();
}

function changed() {
  const { id, view } = here();
  if (!id && location.hash) lastList[view === "tests" ? "tests" : "channels"] = location.hash;
  onChange();
}

export function followAddress(listener) {
  changed();
  onChange = listener;
  addEventListener("hashchange", changed);
}
