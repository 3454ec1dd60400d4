// Moves each lead's label along the top of its row, to the first place where traces keep clear of it, or else the clearest.
// Lengths are pixels from the chart's left edge, at which the time is `left` (seconds).

const INDENT = 4;
const STEP = 2;
const PADDING = 3;

/** Places the labels of the `rows` that begin in a `column`, which has its `number`, `start` and `end`. */
export function placeLabels(rows, column, fetched, left, pace) {
  const points = rows.flatMap((row) => pointsOf(row, column, fetched, left, pace));
  for (const { label, top, columns } of rows) {
    if (columns[0] !== column.number) continue;
    const { offsetWidth: width, offsetHeight: height } = label;
    const near = points.filter(({ high, low }) => high < top + height + PADDING && low > top - PADDING);
    let best = { x: column.start + INDENT, room: -Infinity };
    for (let x = best.x; x + width < column.end && best.room < PADDING; x += STEP) {
      const distances = near.map((point) => {
        return Math.max(x - point.x, point.x - x - width, top - point.low, point.high - top - height);
      });
      const room = Math.min(...distances);
      if (room > best.room) best = { x, room };
    }
    label.style.left = `${best.x}px`;
  }
}

/** Each step of a row's trace within the column: its `x`, and how `high` and how `low` it reaches. */
function pointsOf(row, { start, end }, fetched, left, pace) {
  const y = row.scale.within(row);
  const points = [];
  for (const segment of fetched.between(left + start / pace, left + end / pace)) {
    const values = segment.leads[row.number] ?? [];
    const step = (segment.end - segment.start) / values.length;
    for (let index = 1; index < values.length; index++) {
      const ends = [y(values[index - 1]), y(values[index])];
      const x = (segment.start + index * step - left) * pace;
      points.push({ x, high: Math.min(...ends), low: Math.max(...ends) });
    }
  }
  return points;
}
