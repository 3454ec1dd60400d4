// Keeps the WebSocket over which the server pushes what is new, and opens it again when it breaks.
//
// Each update is answered with what the page is looking at. The server waits for that, so a slow page is sent
// fewer updates and never falls behind.

import { NO_ANSWER } from "./server.js";

const RETRY_MS = 1000;
const SILENCE_MS = 5000; // the server sends something twice a second
const UNAUTHORIZED = 401;

/** It calls `onUpdate` and `onOverview` with the server's messages, and `onTrouble` with a sentence. */
export function keepConnected(handlers) {
  const address = new URL("api/board", location.href);
  address.protocol = address.protocol.replace("http", "ws");
  const socket = new WebSocket(address);
  let watchdog = null;

  const giveUp = async () => {
    clearTimeout(watchdog);
    socket.onmessage = null;
    socket.onclose = null;
    socket.close();
    handlers.onTrouble(await whyNot());
    setTimeout(() => keepConnected(handlers), RETRY_MS);
  };
  const expectMore = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(giveUp, SILENCE_MS);
  };

  expectMore();
  socket.onclose = giveUp;
  socket.onmessage = ({ data }) => {
    expectMore();
    const message = JSON.parse(data);
    if (message.overview) {
      handlers.onOverview(message);
      return;
    }
    try {
      handlers.onUpdate(message);
    } finally {
      socket.send(JSON.stringify(handlers.looking()));
    }
  };
}

/** A browser does not say why a WebSocket has failed, so a plain request has to. */
async function whyNot() {
  const options = { method: "HEAD", signal: AbortSignal.timeout(RETRY_MS) };
  const response = await fetch("./", options).catch(() => null);
  if (!response) return NO_ANSWER;
  // Whoever has lost the token may see no more ECG. Loading the page anew leaves none, and asks for the token.
  if (response.status === UNAUTHORIZED) location.reload();
  return "The live connection to the server is broken.";
}
