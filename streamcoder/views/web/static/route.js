// Which stream is open, and where, is kept in the address, so that links and the back button work.

/** The `place` is an `event` by its id, or `at` a time. */
export const linkTo = (stream, place = {}) =>
  `#${new URLSearchParams({ stream: stream.name, ...place }).toString().replaceAll("%3A", ":")}`;

export function currentRoute() {
  const fields = new URLSearchParams(location.hash.slice(1));
  return { name: fields.get("stream"), eventId: fields.get("event"), at: fields.get("at") };
}
