// Finds a place for the viewer: by a time that is typed or in a link, or as the next event.
// It also gives the address of the viewer's place. Times are seconds since sample 0.

import { byId, setText } from "./dom.js";
import { clamp } from "./numbers.js";
import { linkTo } from "./route.js";
import { ask, causeOf } from "./server.js";
import { beginsAt } from "./stream.js";

const ROUNDING = 0.02; // seconds by which a link's time may be off
const DOTTED_TIME = /^([01]?\d|2[0-3])[.h][0-5]\d(\.[0-5]\d)?$/i;

/** Shows a short message by the chart. An empty `text` removes it. */
export const notify = (text) => setText(byId("notice"), text);

/** Goes to the time that `text` names, or as near as there are samples. Says whether it names one. */
export function goToText(viewer, text, fromLink) {
  const { clock, extent, incidents } = viewer;
  const near = viewer.isFollowing ? extent.end : viewer.place;
  // Many write a time of day as 23.55. In a link, that is always seconds.
  if (!fromLink && clock.known && DOTTED_TIME.test(text.trim())) text = text.replace(/[.h]/gi, ":");
  const times = clock.parse(text, extent, near);
  const first = clock.text(extent.start, { day: true });
  const last = clock.text(extent.end, { day: true });
  if (!times.length) {
    notify(`That is no time. Write it like ${last}, or +0:10:00 from the start.`);
    return false;
  }

  let time = times[0];
  if (fromLink) {
    // The clock may have shown one time twice, and most links are to an event.
    const beginsEvent = (one) => incidents.some((event) => beginsAt(event, one));
    time = times.find(beginsEvent) ?? time;
  }
  viewer.goTo(clamp(time, extent.start, extent.end));
  const isOutside = time < extent.start - 1 || time > extent.end + 1;
  if (isOutside) notify(`There is only ${first} to ${last}.`);
  return true;
}

/** Makes a `move`, from which the browser's Back returns. */
export function remembering(viewer, move) {
  const before = viewer.event ? location.hash : addressOf(viewer);
  move();
  // The move has overwritten the old address, so that is put back first.
  history.replaceState(null, "", before);
  const after = addressOf(viewer);
  if (after !== before) history.pushState(null, "", after);
}

/** Goes to the nearest of the chosen kind, in the `direction` "before" or "after" the time `from`. */
export async function goToNext(viewer, direction, from) {
  const { stream } = viewer;
  const select = byId("kind");
  const [kind] = select.selectedOptions;
  const query = { ...stream.query, kind: kind.value };
  // The margin keeps it from finding the event at which the viewer already is.
  if (direction === "after") query.after = from + ROUNDING;
  else query.before = from - ROUNDING;

  select.ariaBusy = true;
  const answer = await ask("next", query).catch((error) => error);
  select.ariaBusy = false;
  if (stream !== viewer.stream) return; // the user has gone elsewhere meanwhile

  if (answer instanceof Error) notify(causeOf(answer));
  else if (answer.at !== null) remembering(viewer, () => viewer.goTo(answer.at));
  else if (stream.analysed === null) notify(`${kind.text}: none ${direction} this.`);
  else notify(`${kind.text}: none ${direction} this, as far as the analysis has come.`);
}

/**
 * The address of the viewer's place. A live stream's sample numbers may begin anew, so its place is named by
 * the clock, unless that has shown the same time twice.
 */
export function addressOf({ clock, stream, place, extent, isFollowing }) {
  if (isFollowing) return linkTo(stream);
  if (clock.known && !stream.recording) {
    const stamp = clock.stamp(place);
    const isUnique = clock.parse(stamp, extent, place).length === 1;
    if (isUnique) return linkTo(stream, { at: stamp });
  }
  return linkTo(stream, { at: Number(place.toFixed(3)) });
}
