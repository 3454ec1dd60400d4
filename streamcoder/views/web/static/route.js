// Which stream and event are open is kept in the address, so that links and the back button work.

export const linkTo = (stream, event) =>
  `#${new URLSearchParams({ stream: stream.name, ...(event && { event: event.id }) })}`;

export function currentRoute() {
  const fields = new URLSearchParams(location.hash.slice(1));
  return { name: fields.get("stream"), eventId: fields.get("event") };
}
