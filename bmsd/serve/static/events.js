// The list of events, newest first. A trip opens onto the readings that led up to it.

import { Chart, cellVoltages, current, temperatures } from "./chart.js";
import { byId, element, get, holding, setText } from "./dom.js";
import { dateTime, sentence } from "./format.js";
import { onCells } from "./temperatures.js";
import { exactly, sensorChannels } from "./timeline.js";

const REFRESH_EVERY_MS = 1500;
const [FIRST_COUNT, MAX_COUNT] = [20, 1000];
const STYLES = { trip: "fault", latch: "fault", warning: "warning", release: "ok", clear: "ok", reset: "ok" };

// `rolesOf` gives the roles of a pack's temperature sensors, if the daemon has said what they are.
export function followEvents(rolesOf) {
  const items = new Map();
  let count = FIRST_COUNT;

  function show(events) {
    const keys = events.map((event) => `${event.id} ${event.unix_s}`); // Setting the clock moves events.
    for (const [key, item] of items) {
      if (keys.includes(key) || item.querySelector("details[open]")) continue; // Someone is reading that one.
      item.remove();
      items.delete(key);
    }
    // Items never move, which would lose the focus. New ones go in above the one before them.
    let older = null;
    events.forEach((event, at) => {
      if (!items.has(keys[at])) {
        const below = older ?? [...byId("events").children].find((item) => item.value < event.id) ?? null;
        items.set(keys[at], byId("events").insertBefore(newItem(event, rolesOf), below));
      }
      older = items.get(keys[at]);
    });
    byId("older").hidden = events.length < count || count === MAX_COUNT;
    setText(byId("events-note"), events.length ? "" : "Nothing has happened yet.");
  }

  async function refresh() {
    try {
      if (!document.hidden) show((await (await get("api/events", { last: count })).json()).events);
    } catch (error) {
      setText(byId("events-note"), `Events could not be loaded: ${error.message}`);
    }
  }

  byId("older").onclick = () => {
    count = Math.min(MAX_COUNT, 4 * count);
    refresh();
  };
  const keepUp = () => refresh().then(() => setTimeout(keepUp, REFRESH_EVERY_MS));
  keepUp();
}

function newItem(event, rolesOf) {
  const item = Object.assign(element("li"), { value: event.id });
  const row = holding(
    element(event.has_lead_up ? "summary" : "div", "event"),
    Object.assign(element("time", "note", dateTime(event.unix_s)), { dateTime: event.time }),
    element("span", `kind ${STYLES[event.kind] ?? ""}`, sentence(event.kind)),
    holding(element("span", "text"), ...(event.pack ? [element("bdi", "note", event.pack), " "] : []), event.text),
  );
  if (!event.has_lead_up) return holding(item, row);

  const path = `api/events/${event.id}/lead-up`;
  const [panel, note] = [element("div", "charts lead-up"), element("p", "note")];
  const link = Object.assign(element("a", "", "Download as CSV"), { href: path });
  const details = holding(element("details"), holding(row, element("span", "opener", "The 30 s before")), panel, note, link);
  let charts = [];
  details.ontoggle = async () => {
    for (const chart of charts.splice(0)) chart.destroy();
    if (!details.open) return;
    try {
      const csv = await (await get(path)).text();
      if (details.open && !charts.length) charts = drawLeadUp(panel, csv, event, rolesOf(event.pack));
      setText(note, "These are raw readings, in which a cell reads low while it is bled.");
    } catch (error) {
      setText(note, `The readings could not be loaded: ${error.message}`);
    }
  };
  return holding(item, details);
}

function drawLeadUp(panel, csv, event, roles) {
  const [names, ...lines] = csv.trim().split("\n").map((line) => line.split(","));
  const cell = Number(/^cell (\d+)$/.exec(event.subject)?.[1] ?? 0);
  const rows = lines.map((fields) => {
    const values = (pattern) => fields.filter((_, at) => pattern.test(names[at])).map((text) => (text ? Number(text) : null));
    const cellsV = values(/^cell\d+_v$/);
    return {
      x: values(/^time_s$/)[0],
      current_a: exactly(values(/^current_a$/)[0]),
      [`cell${cell}_v`]: exactly(cellsV[cell - 1]),
      ...sensorChannels(cellsV, onCells(values(/^temp\d+_c$/), roles)),
    };
  });
  const charts = [cellVoltages(cell), current(false), temperatures()].map((kind) => new Chart(panel, kind));
  for (const chart of charts) chart.draw(rows, Math.min(-1, rows[0].x), 0);
  return charts;
}
