// Keeps which stream is open, and where, in the page's address, so that links and the back button work.

/** The address of a `stream`. The `place` may name a `stay`, an `event` by its id, or a time as `at`
 * and with it a `lead` by its index. */
export function linkTo(stream, place = {}) {
  const stay = stream.isEarlier ? { stay: stream.stay } : {};
  const fields = new URLSearchParams({ stream: stream.name, ...stay, ...place });
  const readable = fields.toString().replaceAll("%3A", ":"); // the colons of a time need no escape here
  return `#${readable}`;
}

/** What the address names now. Each field is text, or null. */
export function currentRoute() {
  const fields = new URLSearchParams(location.hash.slice(1));
  const [name, stay, eventId, at, lead] = ["stream", "stay", "event", "at", "lead"].map((key) => fields.get(key));
  return { name, stay, eventId, at, lead };
}
