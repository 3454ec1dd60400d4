// Sounds an alarm for critical events, if the user has turned the sound on.
// It sounds once for each new event, and again every few seconds while one goes on.

import { now } from "./numbers.js";
import { remembered } from "./theme.js";

const REPEAT = 4; // seconds between two alarms
const RECENT = 10; // seconds for which an event is new, since it may have ended between two polls
const NOTES = [0, 0.18, 0.36, 0.8, 0.98]; // seconds at which a tone begins
const PITCH = 880; // Hz

export class Alarm {
  #audio = null; // an AudioContext while the sound is wanted
  #heard = new Set(); // the ids of the critical events of the last update
  #soundedAt = -Infinity;

  /** The `button` turns the sound on and off, and the browser remembers the choice. */
  constructor(button) {
    this.button = button;
    button.addEventListener("click", () => this.#toggle());
    // A browser plays nothing before the user has touched the page.
    addEventListener("click", () => this.#audio?.resume());
    const wasOn = Boolean(remembered((store) => store.getItem("sound")));
    this.#turn(wasOn);
  }

  /** Sounds the alarm if any of the `streams` calls for it. */
  update(streams) {
    const incidents = streams.flatMap((stream) => stream.incidents);
    const critical = incidents.filter(({ urgency }) => urgency === "critical");
    const isNew = critical.some(({ id, raisedAt }) => !this.#heard.has(id) && now() - raisedAt < RECENT);
    const goesOn = critical.some(({ end }) => end === null);
    const repeatIsDue = goesOn && now() - this.#soundedAt > REPEAT;
    this.#heard = new Set(critical.map(({ id }) => id));
    if (this.#isRunning && (isNew || repeatIsDue)) {
      this.#soundedAt = now();
      this.#play(NOTES);
    }
  }

  get #isRunning() {
    return this.#audio?.state === "running";
  }

  #toggle() {
    const on = !this.#isRunning;
    this.#turn(on);
    remembered((store) => store.setItem("sound", on ? "on" : ""));
    if (on) this.#play([0]); // one tone shows how loud it is
  }

  #turn(on) {
    this.#audio?.close();
    this.#audio = null;
    if (on) {
      this.#audio = new AudioContext();
      this.#audio.addEventListener("statechange", () => this.#showState());
    }
    this.#showState();
  }

  #showState() {
    this.button.ariaPressed = this.#isRunning;
    if (this.#isRunning) this.button.textContent = "Sound on";
    else if (this.#audio) this.button.textContent = "Click for sound";
    else this.button.textContent = "Sound off";
  }

  /** Plays a short tone at each of the `notes`, which are seconds from now. */
  #play(notes) {
    for (const note of notes) {
      const at = this.#audio.currentTime + note;
      const tone = new OscillatorNode(this.#audio, { frequency: PITCH });
      const volume = new GainNode(this.#audio, { gain: 0 });
      // It fades in and out, because a sudden change would click.
      volume.gain.setTargetAtTime(0.4, at, 0.005);
      volume.gain.setTargetAtTime(0, at + 0.1, 0.01);
      tone.connect(volume).connect(this.#audio.destination);
      tone.start(at);
      tone.stop(at + 0.16);
    }
  }
}
