// Joins the stream to the parts of the page.

import { Cells } from "./cells.js";
import { byId, element, fill, get, setText } from "./dom.js";
import { followEvents } from "./events.js";
import { dateTime, sentence } from "./format.js";
import { showHealth } from "./health.js";
import { History } from "./history.js";
import { follow } from "./live.js";
import { showReadings } from "./readings.js";
import { showVerdicts } from "./verdicts.js";

let status = null;
let names = [];
let chosen = null;
let hasAskedForNames = false;
const history = new History();
const cells = new Cells((cell) => history.choose(chosen, cell));

function choose(name) {
  if (name !== chosen) {
    chosen = name;
    byId("chosen-cell").value = 0;
    history.choose(name, 0);
  }
  byId("packs").hidden = names.length < 2;
  fill(byId("packs"), names, () => element("button"), (button, each) => {
    setText(button, each);
    button.setAttribute("aria-pressed", each === chosen);
    button.onclick = () => choose(each);
  });
  if (status) {
    showReadings(status.packs[chosen]);
    cells.show(status.packs[chosen]);
    showHealth(status.packs[chosen]);
  }
}

function setStale(isStale) {
  document.body.classList.toggle("stale", isStale);
  byId("stale").hidden = !isStale;
  setText(byId("connection"), isStale ? "Not live" : `Live · ${dateTime(status.unix_s)}`);
  if (status) showVerdicts(status, isStale);
}

function onStatus(latest) {
  status = latest;
  names = Object.keys(status.packs);
  byId("live").hidden = false;
  setStale(false);
  history.setClock(status);
  choose(names.includes(chosen) ? chosen : names[0]);
  history.hear(status.packs[chosen]);
}

function onStale(why, age) {
  setStale(true);
  setText(byId("stale-why"), `${age ? `The readings below are ${age} old. ` : ""}${sentence(why)}.`);
  history.lose();
  if (!status && !hasAskedForNames) showStoredPacks();
}

// With the daemon down from the start, there is still history to look at.
async function showStoredPacks() {
  hasAskedForNames = true;
  try {
    const { packs } = await (await get("api/packs")).json();
    if (status || !packs.length) return;
    names = packs;
    choose(names[0]);
  } catch (error) {
    setText(byId("history-note"), `History could not be loaded: ${error.message}`);
    hasAskedForNames = false;
  }
}

follow(onStatus, onStale);
followEvents((name) => status?.packs[name]?.temperature_roles);
