// Fetches an earlier stay of a stream, which the viewer then shows as it does a recording.

import { ask, causeOf } from "./server.js";
import { Stream } from "./stream.js";

export class EarlierStay {
  stream = null; // until it has come
  problem = ""; // why it does not
  #wanted = "null";
  #onChange;

  constructor(onChange) {
    this.#onChange = onChange;
  }

  /** `query` names the `stream` and the `stay`, or is null for none. */
  async want(query) {
    const wanted = JSON.stringify(query);
    if (wanted === this.#wanted) return;
    this.#wanted = wanted;
    this.stream = null;
    this.problem = "";
    if (!query) return;

    const answers = await Promise.all([ask("stay", query), ask("stays", query)]).catch((error) => error);
    if (wanted !== this.#wanted) return;
    if (answers instanceof Error) {
      this.problem = causeOf(answers);
    } else {
      const [update, { stays }] = answers;
      this.stream = new Stream(query.stream, true);
      this.stream.update({ ...update, subject: stays.find(({ id }) => id === query.stay)?.subject ?? null });
    }
    this.#onChange();
  }
}
