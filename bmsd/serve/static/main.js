// Joins the stream and the URL to the parts of the page.

import { showAlarms } from "./alarms.js";
import { showBank } from "./bank.js";
import { showCellPickers } from "./cell_picker.js";
import { showCells } from "./cells.js";
import { byId, get, setText } from "./dom.js";
import { Events } from "./events.js";
import { dateTime, sentence } from "./format.js";
import { showHealth } from "./health.js";
import { History } from "./history.js";
import { showInstallation } from "./installation.js";
import { follow } from "./live.js";
import { showNavigation } from "./navigation.js";
import { completed } from "./older_daemon.js";
import { showReadings } from "./readings.js";
import { showVerdicts } from "./verdicts.js";
import { currentView, followView } from "./view.js";

let status = null;
let isStale = false;
let cellCounts = new Map(); // by pack
let hasAskedForPacks = false;
const history = new History();
const events = new Events((name) => status?.packs[name]?.temperature_roles);

// A link may name a pack or a cell that this installation does not have.
function possibleView() {
  const view = currentView();
  const pack = cellCounts.has(view.pack) ? view.pack : [...cellCounts.keys()][0];
  return { ...view, pack, cells: view.cells.filter((cell) => cell <= cellCounts.get(pack)) };
}

function show() {
  const view = possibleView();
  const pack = status?.packs[view.pack];
  document.body.className = `${view.tab}-tab ${isStale ? "stale" : ""} ${pack ? "" : "unheard"}`;
  showNavigation(view, [...cellCounts.keys()]);
  showCellPickers(view.cells, cellCounts.get(view.pack) ?? 0, pack?.cells);
  history.show(view);
  events.show(view);
  if (!pack) return;
  showVerdicts(status, isStale);
  showBank(status);
  showAlarms(status, isStale);
  showReadings(pack);
  showCells(pack, view.cells);
  showInstallation(status, pack);
  showHealth(pack, view.cells);
}

function onStatus(latest) {
  [status, isStale] = [completed(latest), false];
  cellCounts = new Map(Object.entries(status.packs).map(([name, pack]) => [name, pack.reports_cells ? pack.cells.length : 0]));
  byId("stale").hidden = true;
  setText(byId("connection"), `Live · ${dateTime(status.unix_s)}`);
  history.setClock(status);
  show();
}

function onStale(why, age) {
  isStale = true;
  byId("stale").hidden = false;
  document.title = "No live data · bmsd";
  setText(byId("connection"), "Not live");
  setText(byId("stale-why"), `${age ? `The readings below are ${age} old. ` : ""}${sentence(why)}.`);
  history.loseClock();
  show();
  if (!status && !hasAskedForPacks) showStoredPacks();
}

// With the daemon down from the start, there is still history to look at.
async function showStoredPacks() {
  hasAskedForPacks = true;
  try {
    const { cells } = await (await get("api/packs")).json();
    if (!status) cellCounts = new Map(Object.entries(cells));
    show();
  } catch (error) {
    setText(byId("history-note"), `History could not be loaded: ${error.message}`);
    hasAskedForPacks = false;
  }
}

followView(show);
follow(onStatus, onStale);
show();
