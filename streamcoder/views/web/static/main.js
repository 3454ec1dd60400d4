// The page's entry point. It shows either all streams as tiles, or one in the viewer, as the address says.
//
// The server pushes what is new, and `render` then brings the text up to date. `animate` moves the traces on
// every frame.

import { AlarmSound } from "./alarm.js";
import { Banner } from "./banner.js";
import { Controls } from "./controls.js";
import { byId, setChildren, setPill, setText } from "./dom.js";
import { EarlierStay } from "./earlier.js";
import { showAllEvents, showEventsOf } from "./events.js";
import { now } from "./numbers.js";
import { currentRoute, linkTo } from "./route.js";
import { keepConnected } from "./socket.js";
import { StaysPanel } from "./stays.js";
import { Stream } from "./stream.js";
import { followTheme } from "./theme.js";
import { Tile } from "./tile.js";
import { Viewer } from "./viewer.js";
import { count, isTroubled } from "./words.js";

const RENDER_SECONDS = 0.25; // between renderings, unless something cannot wait
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

const viewer = new Viewer();
const banner = new Banner();
const sound = new AlarmSound();
const stays = new StaysPanel();
const earlier = new EarlierStay(() => render(true));
let tiles = new Map(); // by the name of their stream
let board = null; // the server's id, once it has answered; a restarted one has another
let hasStays = false;
let renderedAt = -Infinity;

const allStreams = () => [...tiles.values()].map((tile) => tile.stream);

/** Takes in an update, which has the streams that have changed, and any other news. */
function onUpdate(update) {
  const isFirst = board === null;
  if (update.board !== board) tiles.clear();
  board = update.board;
  hasStays = update.hasStays;
  if (update.names) listStreams(update.names);
  for (const news of update.streams) {
    const tile = tiles.get(news.name);
    tile.stream.update(news);
    if (!viewer.stream) tile.update();
  }
  if (update.trace) viewer.takeTrace(update.trace);
  if (update.alarms) banner.take(update.alarms);
  if (update.names?.length === 1) openOnlyStream(allStreams()[0], isFirst);
  sound.update(banner.alarms);

  const cannotWait = update.names || update.trace || update.alarms;
  if (cannotWait || now() - renderedAt > RENDER_SECONDS) {
    showConnection(null);
    render();
  }
}

function onTrouble(trouble) {
  showConnection(trouble);
  sound.update(banner.alarms);
  render();
}

function listStreams(names) {
  const before = tiles;
  tiles = new Map();
  for (const name of names.sort(byName)) tiles.set(name, before.get(name) ?? new Tile(new Stream(name)));
}

/** The only stream opens by itself at a time in the address, if it is a recording, or on a first visit. */
function openOnlyStream(stream, isFirstUpdate) {
  const { name, at } = currentRoute();
  if (name !== null) return;
  const isFirstVisit = isFirstUpdate && !location.href.includes("#");
  if (at) history.replaceState(null, "", linkTo(stream, { at }));
  else if (stream.recording || isFirstVisit) history.replaceState(null, "", linkTo(stream));
}

/** `trouble` is a sentence, or null if the server answers. */
function showConnection(trouble) {
  for (const stream of allStreams()) stream.connected = !trouble;
  if (trouble) {
    setPill(byId("link"), { label: "Reconnecting", tone: "warn" });
    setText(byId("trouble"), `${trouble} What you see is not current, and no alarm can come; the page keeps trying.`);
  } else {
    setPill(byId("link"), { label: "Connected", tone: "good" });
    setText(byId("trouble"), "");
  }
  byId("trouble").hidden = !trouble;
}

/** Brings all but the moving traces up to date. `navigated` says that the user has changed the address. */
function render(navigated = false) {
  renderedAt = now();
  const streams = allStreams();
  if (navigated && streams.length === 1) openOnlyStream(streams[0], false);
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
  document.body.classList.toggle("recording", streams.some(({ isRecording }) => isRecording));
  banner.update((name) => tiles.get(name)?.stream);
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
  if (board === null) return;
  const { name, stay, eventId, at, lead } = currentRoute();
  const live = tiles.get(name)?.stream ?? null;
  const isEarlier = name !== null && stay !== null && stay !== live?.stay;
  earlier.want(isEarlier ? { stream: name, stay } : null);
  const stream = isEarlier ? earlier.stream : live;

  let absence = "";
  if (isEarlier) absence = earlier.problem;
  else if (name !== null && !live) absence = `There is no stream “${name}”. It may have been removed.`;
  setText(byId("absence"), absence);
  byId("stays-open").hidden = !hasStays;
  stays.update(hasStays ? name : null, live);

  const event = stream?.events.find(({ id }) => id === eventId) ?? null;
  const shownBefore = viewer.stream;
  byId("overview").hidden = stream !== null;
  const differs = stream !== shownBefore || event?.id !== viewer.event?.id;
  if (navigated || differs) viewer.open(stream, event, at, lead);
  // Back among the tiles, the keyboard goes on from the one that was open.
  if (shownBefore && !stream) tiles.get(shownBefore.name)?.node.focus();
}

/** Counts the streams that need attention, in the header and in the tab's title, where an alarm comes first. */
function showSummary(streams) {
  const troubled = streams.filter(({ state }) => isTroubled(state)).length;
  let summary = count(streams.length, "stream");
  let title = "streamcoder";
  if (troubled) {
    summary += ` · ${troubled} to look at`;
    title = `(${troubled}) ${title}`;
  }
  setText(byId("summary"), summary);
  document.title = banner.title ?? title;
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
addEventListener("panelchange", () => render());
addEventListener("beforeprint", draw);
byId("kind").addEventListener("change", () => render());
keepConnected({
  onUpdate,
  onTrouble,
  onOverview: (message) => viewer.takeOverview(message),
  looking: () => viewer.looking,
});
animate();
