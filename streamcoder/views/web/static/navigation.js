// Finding a place: by a time that is typed or in a link, or as the next event. And the address of a place.

import { byId, setText } from "./dom.js";
import { clamp } from "./numbers.js";
import { linkTo } from "./route.js";
import { ask, causeOf } from "./server.js";
import { beginsAt } from "./stream.js";

const ROUNDING = 0.02; // seconds by which a link's time may be off

export const notify = (text) => setText(byId("notice"), text);

/** Goes to the time that `text` names, or as near as there are samples. Says whether it names one. */
export function goToText(viewer, text, fromLink) {
  const { clock, extent, incidents } = viewer;
  const times = clock.parse(text, extent, viewer.isFollowing ? extent.end : viewer.place);
  // The clock may have shown one time twice, and most links are to an event.
  const time = times.find((one) => fromLink && incidents.some((event) => beginsAt(event, one))) ?? times[0];
  const [first, last] = [extent.start, extent.end].map((edge) => clock.text(edge, { day: true }));
  if (time === undefined) {
    notify(`That is no time. Write it like ${last}, or +0:10:00 from the start.`);
    return false;
  }
  viewer.goTo(clamp(time, extent.start, extent.end));
  if (time < extent.start - 1 || time > extent.end + 1) notify(`There is only ${first} to ${last}.`);
  return true;
}

/** Goes to the nearest of the chosen kind, "before" or "after" the time `from`. */
export async function goToNext(viewer, direction, from) {
  const [{ stream }, select] = [viewer, byId("kind")];
  const [kind] = select.selectedOptions;
  const query = {
    stream: stream.name,
    kind: kind.value,
    [direction]: from + (direction === "after" ? ROUNDING : -ROUNDING),
  };
  select.ariaBusy = true;
  const answer = await ask("next", query).catch((error) => error);
  select.ariaBusy = false;
  if (stream !== viewer.stream) return;
  const yet = stream.analysed === null ? "" : ", as far as the analysis has come";
  if (answer instanceof Error) notify(causeOf(answer));
  else if (answer.at === null) notify(`${kind.text}: none ${direction} this${yet}.`);
  else viewer.goTo(answer.at);
}

/** By the clock where the sample numbers may begin anew, unless it has shown that time twice. */
export function addressOf({ clock, stream, place, extent, isFollowing }) {
  if (isFollowing) return linkTo(stream);
  const byClock = clock.known && !stream.recording && clock.parse(clock.stamp(place), extent, place).length === 1;
  return linkTo(stream, { at: byClock ? clock.stamp(place) : Number(place.toFixed(3)) });
}
