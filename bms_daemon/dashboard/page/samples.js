// Unpacks a channel's history into columns. history.py packs each sample as one double, then floats.

import { median } from "./axes.js";

const GAP_STEPS = 5;
const GAP_INTERVALS = 2.5;

/** `time_s` counts back from the latest sample. A row of NaN marks each gap, so that no line is drawn across it. */
export function readSamples({ columns, interval_s, samples }, staleAfterS) {
  const text = atob(samples);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  const data = new DataView(bytes.buffer);
  const rowBytes = 4 + 4 * columns.length;
  const times = Array.from({ length: bytes.length / rowBytes }, (_, row) => data.getFloat64(row * rowBytes, true));

  const steps = times.slice(1).map((time, row) => time - times[row]);
  const usualStepS = steps.length > 2 ? median(steps) : 0;
  const gapS = Math.max(GAP_STEPS * usualStepS, GAP_INTERVALS * interval_s, staleAfterS);

  const [timeName, ...names] = columns;
  const table = Object.fromEntries(columns.map((name) => [name, []]));
  times.forEach((time, row) => {
    if (steps[row - 1] > gapS) for (const name of columns) table[name].push(NaN);
    table[timeName].push(time - times.at(-1));
    names.forEach((name, index) => table[name].push(data.getFloat32(row * rowBytes + 8 + 4 * index, true)));
  });
  return table;
}
