// The four headline figures.

import { byId, setText } from "./dom.js";
import { amount, energy, joined, percent, rough } from "./format.js";

export function showReadings(pack) {
  showCharge(pack);
  showCurrent(pack);
  put("voltage", amount(pack.voltage_v, 2, "V"));
  put("voltage-note", `Cell spread ${amount(pack.spread_mv, 0, "mV")}\n${pack.cells.length} × ${pack.chemistry}, ${pack.capacity_ah} Ah`);
  showTemperature(pack);
}

const put = (id, text) => setText(byId(id), text);

function place(id, from, to) {
  Object.assign(byId(id).style, { left: percent(from), right: percent(1 - to) });
}

function showCharge({ soc_pct: soc, soc_uncertainty_pct: doubt, ...pack }) {
  put("soc", amount(soc, 0, "%"));
  put("soc-doubt", doubt == null ? "" : `± ${Math.max(1, Math.round(doubt))}`);
  const left = `${energy(pack.remaining_wh)} left${pack.full_charge_due ? "; a full charge is due" : ""}`;
  put("soc-note", soc == null ? "" : `${left}\n${pack.soc_note ?? ""}`);
  byId("soc-bar").hidden = byId("soc-range").hidden = soc == null;
  place("soc-bar", 0, soc / 100);
  place("soc-range", (soc - doubt) / 100, (soc + doubt) / 100);
}

function showCurrent({ current_a: current, limits, ...pack }) {
  put("current", rough(current, "A"));
  put("flow", current == null ? "" : pack.activity.state);
  put("current-note", `Limits: ${rough(pack.charge_limit_a, "A")}\u00a0in, ${rough(pack.discharge_limit_a, "A")}\u00a0out`);
  const share = (valueA) => (valueA + limits.discharge_max_a) / (limits.discharge_max_a + limits.charge_max_a);
  byId("current-bar").hidden = current == null;
  place("current-bar", share(Math.min(0, current)), share(Math.max(0, current)));
  place("current-zero", share(0), share(0));
}

function showTemperature({ ambient_c: ambient, ...pack }) {
  const onCells = pack.probes.filter(({ role }) => role === "cell");
  const missing = onCells.filter((probe) => probe.temperature_c == null).length;
  const all = `${onCells.length} sensor${onCells.length === 1 ? "" : "s"}`;
  const sensors = joined(onCells.length && (missing ? `${missing} of ${all} unknown` : all), ambient != null && `air ${amount(ambient, 1, "°C")}`);
  put("temperature", amount(pack.highest_temperature_c, 1, "°C"));
  put("temperature-note", `Coldest ${amount(pack.lowest_temperature_c, 1, "°C")}\n${sensors}`);
}
