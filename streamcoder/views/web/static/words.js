// Events and times in words.

const TONES = { critical: "alert", warning: "caution", technical: "warn" }; // by urgency
const UNITS = { rate: "bpm", seconds: "s" }; // evidence that its unit names well enough

export const kindOf = (event) => ({ label: event.title, tone: TONES[event.urgency] });

export const mostUrgent = (events) => events.toSorted((one, other) => one.rank - other.rank)[0];

export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export const digits = (number) => String(Number(number.toPrecision(3))).replace("-", "−");

/** Seconds since the stream's first sample, as 2:03 or 1:02:03. */
export function elapsed(seconds) {
  const whole = Math.max(0, Math.floor(seconds));
  const [hours, minutes] = [Math.floor(whole / 3600), Math.floor(whole / 60) % 60];
  const padded = (number) => String(number).padStart(2, "0");
  return `${hours ? `${hours}:${padded(minutes)}` : minutes}:${padded(whole % 60)}`;
}

export function duration(seconds) {
  if (seconds < 60) return `${Math.round(seconds)} s`;
  if (seconds < 90 * 60) return `${Math.round(seconds / 60)} min`;
  if (seconds < 48 * 3600) return `${Math.round(seconds / 3600)} h`;
  return `${Math.round(seconds / 86400)} days`;
}

/** An event's evidence: `all` of it, or what needs no knowledge of the monitor and still holds. */
export function reasons(event, all = false) {
  const reason = ([name, value]) => {
    if (typeof value !== "number") return value;
    if (!all && !(name === "rate" || (name === "seconds" && event.end === null))) return "";
    return name in UNITS ? `${digits(value)} ${UNITS[name]}` : `${name.replaceAll("_", " ")} ${digits(value)}`;
  };
  return Object.entries(event.evidence).map(reason).filter(Boolean).join(", ");
}

export const errorText = (error, unit) => (unit === "mV" ? `${digits(1000 * error)} µV` : `${digits(error)} ${unit}`);

export const ago = (seconds) => (seconds < 60 ? "just now" : `${duration(seconds)} ago`);
