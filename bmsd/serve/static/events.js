// The events of one pack and of the daemon itself, newest first.

import { byId, element, get, holding, setText } from "./dom.js";
import { dateTime, sentence } from "./format.js";
import { withLeadUp } from "./lead_up.js";

const REFRESH_EVERY_MS = 1500;
const [FIRST_COUNT, MAX_COUNT] = [40, 1000];
// A word and a level for each kind of event. Any other kind goes by its own name, with no colour.
const KINDS = {
  trip: ["✕ Tripped", "fault"],
  latch: ["✕ Latched", "fault"],
  warning: ["! Warning", "warning"],
  release: ["✓ Released", "ok"],
  clear: ["✓ Cleared", "ok"],
  reset: ["✓ Reset", "ok"],
  open: ["Told to open", ""], // A welded relay has this event too.
  close: ["Told to close", ""],
};

// A relay's event records the command. Its stored text says "opened", which is untrue of a welded relay.
const textOf = ({ kind, text }) => (["open", "close"].includes(kind) ? text.replace(/ relay (opened|closed)/, " relay") : text);

export class Events {
  #rolesOf;
  #pack;
  #isShown = false;
  #count = FIRST_COUNT;
  #items = new Map();

  constructor(rolesOf) {
    this.#rolesOf = rolesOf;
    byId("older").onclick = () => {
      this.#count = Math.min(MAX_COUNT, 4 * this.#count);
      this.#refresh();
    };
    const keepUp = () => this.#refresh().then(() => setTimeout(keepUp, REFRESH_EVERY_MS));
    keepUp();
  }

  show({ pack, tab }) {
    if (pack === this.#pack && this.#isShown === (tab === "events")) return;
    if (pack !== this.#pack) {
      for (const details of byId("events").querySelectorAll("details[open]")) details.open = false; // That frees its charts.
      this.#items.clear();
      byId("events").replaceChildren();
    }
    [this.#pack, this.#isShown] = [pack, tab === "events"];
    this.#refresh();
  }

  async #refresh() {
    if (document.hidden || !this.#isShown) return;
    const [pack, last] = [this.#pack, this.#count];
    try {
      const { events } = await (await get("api/events", pack == null ? { last } : { pack, last })).json();
      if (pack === this.#pack && last === this.#count) this.#list(events);
    } catch (error) {
      setText(byId("events-note"), `Events could not be loaded: ${error.message}`);
    }
  }

  #list(events) {
    const keys = events.map((event) => `${event.id} ${event.unix_s}`); // Setting the clock moves events.
    for (const [key, item] of this.#items) {
      if (keys.includes(key) || item.querySelector("details[open]")) continue; // Someone is reading that one.
      item.remove();
      this.#items.delete(key);
    }
    // Items never move, which would lose the focus. New ones go in above the one before them.
    let older = null;
    events.forEach((event, at) => {
      if (!this.#items.has(keys[at])) {
        const below = older ?? [...byId("events").children].find((item) => item.value < event.id) ?? null;
        this.#items.set(keys[at], byId("events").insertBefore(this.#newItem(event), below));
      }
      older = this.#items.get(keys[at]);
    });
    byId("older").hidden = events.length < this.#count || this.#count === MAX_COUNT;
    setText(byId("events-note"), events.length ? "" : "Nothing has happened yet.");
  }

  #newItem(event) {
    const [word, level] = KINDS[event.kind] ?? [sentence(event.kind), ""];
    const row = holding(
      element(event.has_lead_up ? "summary" : "div", "event"),
      Object.assign(element("time", "note", dateTime(event.unix_s)), { dateTime: event.time }),
      element("span", `kind ${level}`, word),
      holding(element("span", "text"), ...(event.pack ? [element("bdi", "note", event.pack), " "] : []), textOf(event)),
    );
    const item = Object.assign(element("li"), { value: event.id });
    return holding(item, event.has_lead_up ? withLeadUp(row, event, this.#rolesOf) : row);
  }
}
