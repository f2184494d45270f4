// The readings of the 30 s before a trip, which open under its event.

import { Chart } from "./chart.js";
import { cellVoltages, current, temperatures } from "./chart_kinds.js";
import { element, get, holding, setText } from "./dom.js";
import { logRows } from "./timeline.js";

// `rolesOf` gives the roles of a pack's temperature sensors, if the daemon has said what they are.
export function withLeadUp(summary, event, rolesOf) {
  const path = `api/events/${event.id}/lead-up`;
  const [panel, note] = [element("div", "charts lead-up"), element("p", "note")];
  const link = Object.assign(element("a", "", "Download as CSV"), { href: path });
  const details = holding(element("details"), holding(summary, element("span", "opener", "The 30 s before")), panel, note, link);
  let charts = [];
  details.ontoggle = async () => {
    for (const chart of charts.splice(0)) chart.destroy();
    if (!details.open) return;
    try {
      const csv = await (await get(path)).text();
      if (details.open && !charts.length) charts = drawn(panel, csv, event, rolesOf(event.pack));
      setText(note, "These are raw readings, in which a cell reads low while it is bled.");
    } catch (error) {
      setText(note, `The readings could not be loaded: ${error.message}`);
    }
  };
  return details;
}

function drawn(panel, csv, event, roles) {
  const cell = Number(/^cell (\d+)$/.exec(event.subject)?.[1] ?? 0);
  const rows = logRows(csv, cell, roles);
  const charts = [cellVoltages(cell ? [cell] : []), current(false), temperatures(Boolean(roles))].map((kind) => new Chart(panel, kind));
  for (const chart of charts) chart.draw(rows, Math.min(-1, rows[0].x), 0);
  return charts;
}
