// A channel's samples as columns. `for_page` of history/samples.py sends them as rows of doubles.

const SAME_TIME_S = 1e-4;

/** Ours, with those of the others that lie before and after them. */
export function extended(ours, others) {
  const [firstS, lastS] = [ours.time_unix_s[0], ours.time_unix_s.at(-1)];
  if (firstS === undefined) return others;
  // The others' times may be rounded, and so hold our first and last again.
  const before = others.time_unix_s.findLastIndex((timeS) => timeS < firstS - SAME_TIME_S) + 1;
  const after = others.time_unix_s.findIndex((timeS) => timeS > lastS + SAME_TIME_S);
  const gapAfter = after >= 0 && others.gap_s[after] > 0 ? [NaN] : [];
  const gapBefore = before && Number.isNaN(others.time_unix_s[before]) ? [NaN] : [];
  const joined = (name) =>
    others[name].slice(0, before).concat(gapBefore, ours[name], gapAfter, after < 0 ? [] : others[name].slice(after));
  return Object.fromEntries(Object.keys(ours).map((name) => [name, joined(name)]));
}

/** Those of these times, and one more on either side, so that a line runs to the edges of its chart. */
export function around(samples, [fromS, toS]) {
  const start = Math.max(samples.time_unix_s.findLastIndex((timeS) => timeS < fromS), 0);
  const stop = samples.time_unix_s.findIndex((timeS) => timeS > toS) + 1 || Infinity;
  return Object.fromEntries(Object.entries(samples).map(([name, values]) => [name, values.slice(start, stop)]));
}

/** A row of NaN marks each gap, so that no line is drawn across it. */
export function readSamples({ columns, samples }) {
  const text = atob(samples);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  const data = new DataView(bytes.buffer);
  const valueAt = (row, column) => data.getFloat64(8 * (row * columns.length + column), true);

  const gapColumn = columns.indexOf("gap_s");
  const table = Object.fromEntries(columns.map((name) => [name, []]));
  for (let row = 0; row < bytes.length / 8 / columns.length; row++) {
    if (row && valueAt(row, gapColumn) > 0) for (const name of columns) table[name].push(NaN);
    columns.forEach((name, column) => table[name].push(valueAt(row, column)));
  }
  return table;
}
