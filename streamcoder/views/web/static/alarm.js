// Sounds the alarm every few seconds for as long as one is unacknowledged, and at once for a new one.
//
// A browser may play nothing until its page has been touched. The sound comes on as soon as it does, and the
// page says so until then. The user can turn it off, but only until the page is loaded again.

import { byId, setText } from "./dom.js";
import { now } from "./numbers.js";

const REPEAT = 4; // seconds between two alarms
const NOTES = [0, 0.18, 0.36, 0.8, 0.98]; // seconds at which a tone begins
const PITCH = 880; // Hz

export class AlarmSound {
  #audio = new AudioContext();
  #isMuted = false;
  #heard = new Set(); // the ids of the alarms for which it has sounded
  #soundedAt = -Infinity;

  constructor() {
    const button = byId("sound");
    button.addEventListener("click", () => this.#toggle());
    for (const type of ["click", "keydown", "touchend"]) {
      addEventListener(type, ({ target }) => target === button || this.#audio.resume(), { capture: true });
    }
    this.#audio.addEventListener("statechange", () => this.#showState());
    this.#showState();
  }

  /** Sounds if that is due, given the `alarms` that nobody has acknowledged. */
  update(alarms) {
    if (!this.#isOn || !alarms.length) return;
    const isNew = alarms.some(({ id }) => !this.#heard.has(id));
    if (!isNew && now() - this.#soundedAt < REPEAT) return;
    this.#heard = new Set(alarms.map(({ id }) => id));
    this.#soundedAt = now();
    this.#play(NOTES);
  }

  get #isOn() {
    return this.#audio.state === "running" && !this.#isMuted;
  }

  #toggle() {
    this.#isMuted = this.#isOn;
    this.#audio.resume();
    this.#showState();
    if (!this.#isMuted) this.#play([0]); // one tone shows how loud it is
  }

  #showState() {
    byId("sound").ariaPressed = this.#isOn;
    setText(byId("sound"), this.#isOn ? "Sound on" : "Sound off");
    byId("silent").hidden = this.#isOn;
    if (this.#isMuted) setText(byId("silent"), "Alarms are silent: the sound is off.");
    else setText(byId("silent"), "Alarms are silent until you click or tap this page.");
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
