// Small arithmetic.

export const now = () => performance.now() / 1000;

export const clamp = (value, low, high) => Math.max(low, Math.min(value, high));

export const median = (values) => Float64Array.from(values).sort()[values.length >> 1];

/** The least and the greatest of the values that are numbers. */
export function extent(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return [low, high];
}
