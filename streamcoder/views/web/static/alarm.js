// A sound for critical events, if the user wants one.

import { now } from "./numbers.js";
import { remembered } from "./theme.js";

const REPEAT = 4; // seconds
const RECENT = 10; // seconds: an event may have ended between two polls
const NOTES = [0, 0.18, 0.36, 0.8, 0.98]; // seconds at which a tone begins

export class Alarm {
  #audio = null;
  #heard = new Set();
  #soundedAt = -Infinity;

  constructor(button) {
    this.button = button;
    button.addEventListener("click", () => {
      this.#turn(this.#audio?.state !== "running");
      remembered((store) => store.setItem("sound", this.#audio ? "on" : ""));
      if (this.#audio) this.#play([0]);
    });
    // A browser plays nothing before the user has touched the page.
    addEventListener("click", () => this.#audio?.resume());
    this.#turn(Boolean(remembered((store) => store.getItem("sound"))));
  }

  update(streams) {
    const critical = streams.flatMap((stream) => stream.incidents).filter(({ urgency }) => urgency === "critical");
    const isNew = critical.some(({ id, raisedAt }) => !this.#heard.has(id) && now() - raisedAt < RECENT);
    const goesOn = critical.some(({ end }) => end === null) && now() - this.#soundedAt > REPEAT;
    this.#heard = new Set(critical.map(({ id }) => id));
    if (this.#audio?.state !== "running" || !(isNew || goesOn)) return;
    this.#soundedAt = now();
    this.#play(NOTES);
  }

  #turn(on) {
    this.#audio?.close();
    this.#audio = on ? new AudioContext() : null;
    const show = () => {
      const running = this.#audio?.state === "running";
      this.button.ariaPressed = running;
      this.button.textContent = running ? "Sound on" : this.#audio ? "Click for sound" : "Sound off";
    };
    this.#audio?.addEventListener("statechange", show);
    show();
  }

  #play(notes) {
    for (const note of notes) {
      const at = this.#audio.currentTime + note;
      const [tone, volume] = [
        new OscillatorNode(this.#audio, { frequency: 880 }),
        new GainNode(this.#audio, { gain: 0 }),
      ];
      volume.gain.setTargetAtTime(0.4, at, 0.005).setTargetAtTime(0, at + 0.1, 0.01);
      tone.connect(volume).connect(this.#audio.destination);
      tone.start(at);
      tone.stop(at + 0.16);
    }
  }
}
