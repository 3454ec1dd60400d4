// Small arithmetic that several modules share.

/** Seconds since the page was loaded. Setting the computer's clock does not change it. */
export const now = () => performance.now() / 1000;

/** The `value`, kept from `low` to `high`. If those cross, it is `low`. */
export const clamp = (value, low, high) => Math.max(low, Math.min(value, high));

/** The middle value, or the upper of the two in the middle. */
export function median(values) {
  const sorted = Float64Array.from(values).sort();
  return sorted[Math.floor(values.length / 2)];
}

/** The least and the greatest value, as [low, high]. NaN is passed over. */
export function extent(values) {
  let low = Infinity;
  let high = -Infinity;
  for (const value of values) {
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return [low, high];
}
