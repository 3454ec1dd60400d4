// The page: it polls the server for updates, and shows either all streams or one.

import { Alarm } from "./alarm.js";
import { byId, setChildren, setPill, setText } from "./dom.js";
import { showAllEvents, showEventsOf } from "./events.js";
import { currentRoute, linkTo } from "./route.js";
import { ask, causeOf } from "./server.js";
import { Stream } from "./stream.js";
import { followTheme } from "./theme.js";
import { Tile } from "./tile.js";
import { Viewer } from "./viewer.js";
import { count } from "./words.js";

const POLL_MS = 250;
const RETRY_MS = 1000;
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

const viewer = new Viewer();
const alarm = new Alarm(byId("sound"));
let tiles = new Map(); // by the name of their stream
let cursor = {};

async function poll() {
  const update = await ask("streams", cursor).catch((error) => error);
  const failed = update instanceof Error;
  setTimeout(poll, failed || document.hidden ? RETRY_MS : POLL_MS);
  if (!failed) take(update);
  showLink(failed ? update : null);
  render();
}

function take({ board, after, streams }) {
  if (board !== cursor.board) tiles.clear(); // the server has restarted
  streams.sort((one, other) => byName(one.name, other.name));
  tiles = new Map(streams.map(({ name }) => [name, tiles.get(name) ?? new Tile(new Stream(name))]));
  for (const update of streams) tiles.get(update.name).stream.update(update);
  const { name, at } = currentRoute();
  const opens =
    streams.length === 1 &&
    name === null &&
    (at || streams[0].recording || (!cursor.board && !location.href.includes("#")));
  if (opens) history.replaceState(null, "", linkTo(streams[0], at ? { at } : {}));
  cursor = { board, after };
  alarm.update([...tiles.values()].map((tile) => tile.stream));
}

function showLink(error) {
  for (const { stream } of tiles.values()) stream.connected = !error;
  setPill(byId("link"), error ? { label: "Reconnecting", tone: "warn" } : { label: "Connected", tone: "good" });
  setText(byId("trouble"), error ? `${causeOf(error)} What you see is not current; the page keeps trying.` : "");
  byId("trouble").hidden = !error;
}

function render(navigated = false) {
  const streams = [...tiles.values()].map((tile) => tile.stream);
  followRoute(navigated);
  if (viewer.stream) viewer.update();
  else for (const tile of tiles.values()) tile.update();
  if (viewer.stream) showEventsOf(viewer);
  else showAllEvents(streams);
  byId("no-streams").hidden = streams.length > 0;
  const troubled = streams.filter(({ state }) => ["warn", "caution", "alert"].includes(state.tone)).length;
  setText(byId("summary"), count(streams.length, "stream") + (troubled ? ` · ${troubled} to look at` : ""));
  document.title = `${troubled ? `(${troubled}) ` : ""}streamcoder`;
}

function followRoute(navigated) {
  const { name, eventId, at } = currentRoute();
  const stream = tiles.get(name)?.stream ?? null;
  const event = stream?.events.find(({ id }) => id === eventId) ?? null;
  const left = stream ? null : viewer.stream;
  const ranked = [...tiles.values()].map(({ node, stream }) => ({ node, rank: stream.state.rank }));
  setChildren(
    byId("tiles"),
    ranked.sort((one, other) => one.rank - other.rank).map(({ node }) => node),
  );
  byId("overview").hidden = stream !== null;
  if (navigated || stream !== viewer.stream || event?.id !== viewer.event?.id) viewer.open(stream, event, at);
  if (left) tiles.get(left.name)?.node.focus();
}

function animate() {
  requestAnimationFrame(animate);
  draw();
}

function draw() {
  if (viewer.stream) viewer.animate();
  else for (const tile of tiles.values()) tile.animate();
}

// The token has become a cookie by now, and need not stay in sight.
if (location.search) history.replaceState(null, "", location.pathname + location.hash);
followTheme(byId("theme"));
addEventListener("hashchange", () => render(true));
addEventListener("beforeprint", draw);
byId("kind").addEventListener("change", () => render());
poll();
animate();
