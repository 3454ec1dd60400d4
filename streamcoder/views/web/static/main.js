// The page's entry point. It shows either all streams as tiles, or one in the viewer, as the address says.
//
// Two loops run. `poll` asks the server four times a second what is new, and brings the text up to date.
// `animate` moves the traces on every frame.

import { Alarm } from "./alarm.js";
import { Controls } from "./controls.js";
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
const RETRY_MS = 1000; // after a failure, and while the page is hidden
const TROUBLED_TONES = ["warn", "caution", "alert"];
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

const viewer = new Viewer();
const alarm = new Alarm(byId("sound"));
let tiles = new Map(); // by the name of their stream
let cursor = {}; // tells the server what the page has already: its `board`, and the last update's `after`

const allStreams = () => [...tiles.values()].map((tile) => tile.stream);

async function poll() {
  const answer = await ask("streams", cursor).catch((error) => error);
  const failed = answer instanceof Error;
  // The next poll is set first, so that an error below does not end the polling.
  if (failed || document.hidden) setTimeout(poll, RETRY_MS);
  else setTimeout(poll, POLL_MS);
  if (failed) {
    showConnection(answer);
  } else {
    take(answer);
    showConnection(null);
  }
  render();
}

/** Takes in the server's answer, which has an update for each stream. */
function take({ board, after, streams }) {
  if (board !== cursor.board) tiles.clear(); // the server has restarted
  streams.sort((one, other) => byName(one.name, other.name));
  const before = tiles;
  tiles = new Map();
  for (const update of streams) {
    const tile = before.get(update.name) ?? new Tile(new Stream(update.name));
    tiles.set(update.name, tile);
    tile.stream.update(update);
  }
  if (streams.length === 1) openOnlyStream(streams[0]);
  cursor = { board, after };
  alarm.update(allStreams());
}

/** The only stream opens by itself at a time in the address, if it is a recording, or on a first visit. */
function openOnlyStream(update) {
  const { name, at } = currentRoute();
  if (name !== null) return;
  const isFirstVisit = !cursor.board && !location.href.includes("#");
  if (at) history.replaceState(null, "", linkTo(update, { at }));
  else if (update.recording || isFirstVisit) history.replaceState(null, "", linkTo(update));
}

/** Shows whether the server answers. `error` is null if it does. */
function showConnection(error) {
  for (const stream of allStreams()) stream.connected = !error;
  if (error) {
    setPill(byId("link"), { label: "Reconnecting", tone: "warn" });
    setText(byId("trouble"), `${causeOf(error)} What you see is not current; the page keeps trying.`);
  } else {
    setPill(byId("link"), { label: "Connected", tone: "good" });
    setText(byId("trouble"), "");
  }
  byId("trouble").hidden = !error;
}

/** Brings all but the moving traces up to date. `navigated` says that the user has changed the address. */
function render(navigated = false) {
  const streams = allStreams();
  orderTiles();
  followRoute(navigated);
  if (viewer.stream) {
    viewer.update();
    showEventsOf(viewer);
  } else {
    for (const tile of tiles.values()) tile.update();
    showAllEvents(streams);
  }
  byId("no-streams").hidden = streams.length > 0;
  showSummary(streams);
}

/** The most urgent come first. */
function orderTiles() {
  const ranked = [...tiles.values()].map(({ node, stream }) => ({ node, rank: stream.state.rank }));
  ranked.sort((one, other) => one.rank - other.rank);
  const nodes = ranked.map(({ node }) => node);
  setChildren(byId("tiles"), nodes);
}

/** Opens what the address names, or closes the viewer if it names no stream. */
function followRoute(navigated) {
  const { name, eventId, at } = currentRoute();
  const stream = tiles.get(name)?.stream ?? null;
  const event = stream?.events.find(({ id }) => id === eventId) ?? null;
  const shownBefore = viewer.stream;
  byId("overview").hidden = stream !== null;
  const differs = stream !== shownBefore || event?.id !== viewer.event?.id;
  if (navigated || differs) viewer.open(stream, event, at);
  // Back among the tiles, the keyboard goes on from the one that was open.
  if (shownBefore && !stream) tiles.get(shownBefore.name)?.node.focus();
}

/** Counts the streams that need attention, in the header and in the tab's title. */
function showSummary(streams) {
  const troubled = streams.filter(({ state }) => TROUBLED_TONES.includes(state.tone)).length;
  let summary = count(streams.length, "stream");
  let title = "streamcoder";
  if (troubled) {
    summary += ` · ${troubled} to look at`;
    title = `(${troubled}) ${title}`;
  }
  setText(byId("summary"), summary);
  document.title = title;
}

function animate() {
  requestAnimationFrame(animate);
  draw();
}

function draw() {
  if (viewer.stream) {
    viewer.animate();
  } else {
    for (const tile of tiles.values()) tile.animate();
  }
}

// The token has become a cookie by now, and need not stay in sight.
if (location.search) history.replaceState(null, "", location.pathname + location.hash);
new Controls(viewer).listen();
followTheme(byId("theme"));
addEventListener("hashchange", () => render(true));
addEventListener("beforeprint", draw);
byId("kind").addEventListener("change", () => render());
poll();
animate();
