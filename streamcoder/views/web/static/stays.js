// The panel of a stream's stays: it admits and discharges, and leads to the earlier ones.
//
// What cannot be undone takes a second click. No dialog asks for that, since one would stop the alarms.

import { byId, element, setText } from "./dom.js";
import { linkTo } from "./route.js";
import { ask, causeOf, post } from "./server.js";

const CONFIRMING_MS = 5000;
const TIME_FORMAT = new Intl.DateTimeFormat("sv", { dateStyle: "short", timeStyle: "short" }); // as ISO 8601

export class StaysPanel {
  #name = null; // of the stream, or null while the panel has none
  #listed = null; // the stream and its latest stay, for which the list was asked for
  #isServed = false; // whether the daemon still has the stream
  #isOpen = false;

  constructor() {
    byId("stays-open").addEventListener("click", () => this.#toggle());
    byId("stays-close").addEventListener("click", () => this.#toggle());
    byId("admission").addEventListener("submit", (event) => {
      event.preventDefault();
      this.#admit();
    });
    confirming(byId("discharge"), "Really discharge?", () => this.#change("discharge", {}));
  }

  /** Follows the stream of that `name`. If the daemon no longer has the `stream`, its stays show at once. */
  update(name, stream) {
    if (name !== this.#name) {
      this.#name = name;
      this.#isOpen = false;
      byId("subject-input").value = "";
      byId("stay-list").replaceChildren();
    }
    this.#isServed = Boolean(stream);
    const isWanted = name !== null && (this.#isOpen || !stream);
    const wanted = isWanted ? JSON.stringify([name, stream?.stay, stream?.connected]) : null;
    byId("stays-open").ariaPressed = isWanted;
    byId("admission").hidden = !stream;
    if (wanted === this.#listed) return;
    this.#listed = wanted;
    setText(byId("stays-notice"), "");
    if (isWanted) this.#list();
    else byId("stays").hidden = true;
  }

  #toggle() {
    this.#isOpen = !this.#isOpen;
    dispatchEvent(new Event("panelchange"));
  }

  async #admit() {
    const input = byId("subject-input");
    const worked = await this.#change("admit", { subject: input.value });
    if (worked) input.value = "";
  }

  /** Says whether the server has done it. */
  async #change(route, fields) {
    byId("stays-actions").disabled = true; // or a double click would begin two stays
    const answer = await post(route, { stream: this.#name, ...fields }).catch((error) => error);
    byId("stays-actions").disabled = false;
    const failed = answer instanceof Error;
    setText(byId("stays-notice"), failed ? causeOf(answer) : "");
    this.#list();
    return !failed;
  }

  async #list() {
    const name = this.#name;
    const answer = await ask("stays", { stream: name }).catch((error) => error);
    if (name !== this.#name || !this.#listed) return;
    const failed = answer instanceof Error;
    if (failed) setText(byId("stays-notice"), causeOf(answer));
    else byId("stay-list").replaceChildren(...answer.stays.map((stay) => this.#row(name, stay)).reverse());
    const wasHidden = byId("stays").hidden;
    byId("stays").hidden = failed && !this.#isServed;
    if (wasHidden) byId("stays").scrollIntoView({ block: "nearest" });
  }

  #row(name, stay) {
    const goesOn = stay.end === null && this.#isServed;
    const began = TIME_FORMAT.format(new Date(stay.start));
    let time = `since ${began}`;
    if (stay.end !== null) time = `${began} to ${TIME_FORMAT.format(new Date(stay.end))}`;

    const actions = element("p", "actions");
    if (stay.held || goesOn) actions.append(link("View", linkTo({ name }, goesOn ? {} : { stay: stay.id })));
    if (stay.held) actions.append(reportLink(name, stay.id));
    if (!goesOn) {
      const button = element("button", "", "Delete");
      button.type = "button";
      confirming(button, "Delete for good?", () => this.#delete(name, stay.id));
      actions.append(button);
    }
    const subject = element("b", stay.subject ? "" : "note", stay.subject ?? "No subject");
    return element("li", "", subject, element("p", "note", time), element("p", "note", `Stay ${stay.id}`), actions);
  }

  async #delete(name, stay) {
    const worked = await this.#change("delete", { stay });
    if (worked && location.hash.includes(stay)) location.assign(linkTo({ name }));
  }
}

function link(text, address) {
  const node = element("a", "button", text);
  node.href = address;
  return node;
}

/** In a tab of its own, so that this one goes on showing alarms. */
function reportLink(stream, stay) {
  const node = link("Report", `report?${new URLSearchParams({ stream, stay })}`);
  node.target = "_blank";
  return node;
}

/** Has `button` ask the `question` when it is clicked, and `act` on a second click soon after. */
function confirming(button, question, act) {
  const label = button.textContent;
  let timer = null;
  const rest = () => {
    clearTimeout(timer);
    timer = null;
    button.textContent = label;
    button.classList.remove("asking");
  };
  button.addEventListener("click", ({ detail: clicks }) => {
    if (timer === null) {
      button.textContent = question;
      button.classList.add("asking");
      timer = setTimeout(rest, CONFIRMING_MS);
    } else if (clicks < 2) {
      rest();
      act();
    }
  });
}
