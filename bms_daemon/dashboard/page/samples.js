// Unpacks a channel's history into columns. view.py sends it as rows of doubles.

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
