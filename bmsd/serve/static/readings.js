// The headline figures, and the list of relays and equipment.

import { byId, element, fill, holding, setText } from "./dom.js";
import { amount, duration, highest, joined, lowest, percent, rough, sentence } from "./format.js";
import { temperaturesOf } from "./temperatures.js";

const RESTING_C_RATE = 0.005;

export function showReadings(pack) {
  showCharge(pack);
  showCurrent(pack);
  put("voltage", amount(pack.voltage_v, 2, "V"));
  put("voltage-note", `Cell spread ${amount(pack.spread_mv, 0, "mV")}\n${pack.cells.length} × ${pack.chemistry}, ${pack.capacity_ah} Ah`);
  showTemperature(pack);
  const newRow = () => holding(element("div"), element("dt"), holding(element("dd"), element("b"), element("span", "note")));
  fill(byId("equipment"), equipment(pack).filter(Boolean), newRow, (row, [name, state, detail]) => {
    setText(row.querySelector("dt"), name);
    setText(row.querySelector("b"), sentence(state));
    setText(row.querySelector("span"), detail || "");
    row.dataset.state = state;
  });
}

const put = (id, text) => setText(byId(id), text);

function place(id, from, to) {
  Object.assign(byId(id).style, { left: percent(from), right: percent(1 - to) });
}

function showCharge({ soc_pct: soc, soc_uncertainty_pct: doubt, ...pack }) {
  put("soc", amount(soc, 0, "%"));
  put("soc-doubt", doubt == null ? "" : `± ${Math.max(1, Math.round(doubt))}`);
  const energy = pack.remaining_wh >= 1000 ? rough(pack.remaining_wh / 1000, "kWh") : rough(pack.remaining_wh, "Wh");
  put("soc-note", soc == null ? "" : `${energy} left${pack.full_charge_due ? "; a full charge is due" : ""}`);
  byId("soc-bar").hidden = byId("soc-range").hidden = soc == null;
  place("soc-bar", 0, soc / 100);
  place("soc-range", (soc - doubt) / 100, (soc + doubt) / 100);
}

function showCurrent({ current_a: current, limits, ...pack }) {
  const isResting = Math.abs(current) < RESTING_C_RATE * pack.capacity_ah;
  put("current", rough(current, "A"));
  put("flow", current == null ? "" : isResting ? "at rest" : current > 0 ? "charging" : "discharging");
  put("current-note", `Limits: ${rough(pack.charge_limit_a, "A")}\u00a0in, ${rough(pack.discharge_limit_a, "A")}\u00a0out`);
  const share = (valueA) => (valueA + limits.discharge_max_a) / (limits.discharge_max_a + limits.charge_max_a);
  byId("current-bar").hidden = current == null;
  place("current-bar", share(Math.min(0, current)), share(Math.max(0, current)));
  place("current-zero", share(0), share(0));
}

function showTemperature({ ambient_c: ambient, ...pack }) {
  const values = temperaturesOf(pack).cellsC;
  const missing = values.filter((value) => value == null).length;
  put("temperature", amount(highest(values), 1, "°C"));
  const sensors = missing ? `${missing} of ${values.length} sensors unknown` : `${values.length} sensor${values.length === 1 ? "" : "s"}`;
  put("temperature-note", `Coldest ${amount(lowest(values), 1, "°C")}\n${joined(sensors, ambient != null && `air ${amount(ambient, 1, "°C")}`)}`);
}

// Rows of a name, a state and a detail
function equipment({ charger, transfer, ...pack }) {
  return [
    ...Object.entries(pack.relays).map(([name, relay]) => [
      `${sentence(name)} relay`,
      relay.command,
      joined(relay.why_open, relay.feedback && `sensed ${relay.feedback}`),
    ]),
    charger && [
      "Charger",
      pack.charge_allowed || charger.stage === "done" ? charger.stage : "off",
      charger.voltage_v && `set to ${amount(charger.voltage_v, 2, "V")} and ${rough(charger.current_a, "A")}`,
    ],
    transfer && [
      "Active balancer",
      transfer.cell ? transfer.stage : "idle",
      transfer.cell && `cell ${transfer.cell}, ${rough(transfer.current_a, "A")}`,
    ],
    ["Fan", pack.fan ? "on" : "off"],
    ["Alarm", pack.alarm ? "on" : "off"],
    pack.load_voltage_v != null && ["Load side", amount(pack.load_voltage_v, 1, "V")],
    pack.isolation_ohm != null && ["Isolation", rough(pack.isolation_ohm / 1000, "kΩ")],
    ...temperaturesOf(pack).probes.map(({ role, valueC }) => [`${sentence(role)} probe`, amount(valueC, 1, "°C")]),
    ["State of health", amount(pack.soh_pct, 0, "%")],
    ["Use", `${pack.cycles.toFixed(1)} cycles`],
    ...pack.orders.map((order) => ["Operator's order", order.text, `ends in ${duration(order.left_s)}`]),
    pack.cycle_capacities_ah.length && ["Test cycles", pack.cycle_capacities_ah.map((ah) => rough(ah, "Ah")).join(", ")],
  ];
}
