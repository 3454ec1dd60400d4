// Puts events, numbers and lengths of time into words.

const TONES = { critical: "alert", warning: "caution", technical: "warn" }; // by urgency
const UNITS = { rate: "bpm", seconds: "s" }; // evidence that its unit names well enough
const MINUTE = 60; // seconds
const HOUR = 3600;
const DAY = 86400;

/** An event's `label`, and the `tone` that colours it. */
export const kindOf = (event) => ({ label: event.title, tone: TONES[event.urgency] });

/** Whether a stream's state calls for a look. */
export const isTroubled = ({ tone }) => Object.values(TONES).includes(tone);

/** The event with the lowest rank, or undefined if there is none. */
export const mostUrgent = (events) => events.toSorted((one, other) => one.rank - other.rank)[0];

/** Such as "1 lead" or "2 leads". */
export function count(number, noun) {
  if (number === 1) return `1 ${noun}`;
  return `${number} ${noun}s`;
}

/** A number to three significant digits, with a true minus sign. */
export const digits = (number) => String(Number(number.toPrecision(3))).replace("-", "−");

/** Seconds since the stream's first sample, as 2:03 or 1:02:03. */
export function elapsed(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const hours = Math.floor(whole / HOUR);
  const minutes = Math.floor(whole / MINUTE) % 60;
  const padded = (number) => String(number).padStart(2, "0");
  if (hours) return `${hours}:${padded(minutes)}:${padded(whole % MINUTE)}`;
  return `${minutes}:${padded(whole % MINUTE)}`;
}

/** A length of time in one rounded unit, such as "45 s" or "3 h". */
export function duration(seconds) {
  if (seconds < MINUTE) return `${Math.round(seconds)} s`;
  if (seconds < 90 * MINUTE) return `${Math.round(seconds / MINUTE)} min`;
  if (seconds < 48 * HOUR) return `${Math.round(seconds / HOUR)} h`;
  return `${Math.round(seconds / DAY)} days`;
}

/** How long ago something was, given its age in `seconds`. */
export function ago(seconds) {
  if (seconds < MINUTE) return "just now";
  return `${duration(seconds)} ago`;
}

/** An event's evidence: `all` of it, or only what needs no knowledge of the monitor and still holds. */
export function reasons(event, all = false) {
  const parts = [];
  for (const [name, value] of Object.entries(event.evidence)) {
    // The seconds are those when it was raised, which its duration replaces once it has ended.
    const isPlain = name === "rate" || (name === "seconds" && event.end === null);
    if (typeof value !== "number") parts.push(value);
    else if (all || isPlain) parts.push(measurement(name, value));
  }
  return parts.filter(Boolean).join(", ");
}

function measurement(name, value) {
  if (name in UNITS) return `${digits(value)} ${UNITS[name]}`;
  return `${name.replaceAll("_", " ")} ${digits(value)}`;
}

/** An error in its `unit`, or in µV if that is mV. */
export function errorText(error, unit) {
  if (unit === "mV") return `${digits(1000 * error)} µV`;
  return `${digits(error)} ${unit}`;
}
