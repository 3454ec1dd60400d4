// Events and times in words.

/** The kinds of event, most urgent first. */
const KINDS = {
  stale: { label: "Stale", tone: "warn" },
  gap: { label: "Gap", tone: "warn" },
  shape: { label: "Shape change", tone: "alert" },
  pause: { label: "Pause", tone: "alert" },
  fast: { label: "Fast", tone: "alert" },
  slow: { label: "Slow", tone: "alert" },
  no_signal: { label: "No signal", tone: "warn" },
  noise: { label: "Noise", tone: "warn" },
};

const UNITS = { rate: "bpm", seconds: "s" }; // evidence that its unit names well enough

export const kindOf = (event) => KINDS[event.kind] ?? { label: event.kind, tone: "warn" };

export function mostUrgent(events) {
  const rank = (event) => Object.keys(KINDS).indexOf(event.kind);
  return events.toSorted((one, other) => rank(one) - rank(other))[0];
}

export const count = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;

export const digits = (number) => String(Number(number.toPrecision(3))).replace("-", "−");

/** Seconds since the stream's first sample, as 2:03 or 1:02:03. */
export function clock(seconds) {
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

export function reasons(event) {
  const reason = ([name, value]) => {
    if (typeof value !== "number") return value;
    return name in UNITS ? `${digits(value)} ${UNITS[name]}` : `${name.replaceAll("_", " ")} ${digits(value)}`;
  };
  return Object.entries(event.evidence).map(reason).filter(Boolean).join(", ");
}

export const ago = (seconds) => (seconds < 60 ? "just now" : `${duration(seconds)} ago`);
