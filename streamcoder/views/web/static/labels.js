// Moves each lead's label along the top of its row, to the first place where the fewest traces cross it.
// Lengths are pixels from the chart's left edge, at which the time is `left` (seconds).

const STEP = 4;
const PADDING = 3;

/** Places the labels of the `rows` that begin in a `column`, which has its `number`, `start` and `end`. */
export function placeLabels(rows, column, fetched, left, pace) {
  const points = rows.flatMap((row) => pointsOf(row, column, fetched, left, pace));
  for (const { label, top, columns } of rows) {
    if (columns[0] !== column.number) continue;
    const { offsetWidth: width, offsetHeight: height } = label;
    const crossings = points.filter(({ high, low }) => high < top + height + PADDING && low > top - PADDING);
    let best = { x: column.start + STEP, count: Infinity };
    for (let x = best.x; x + width < column.end && best.count; x += STEP) {
      const count = crossings.filter((point) => point.x > x - PADDING && point.x < x + width + PADDING).length;
      if (count < best.count) best = { x, count };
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
