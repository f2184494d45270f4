// What is around the cells: the relays, the inverter, the other equipment, the probes, and the energy that has passed.

import { byId } from "./dom.js";
import { amount, dateTime, inAndOut, rough, sentence } from "./format.js";
import { showRows } from "./rows.js";

export function showInstallation({ inverter }, pack) {
  byId("inverter-card").hidden = !inverter;
  showRows(byId("inverter"), inverter ? inverterRows(inverter) : []);
  showRows(byId("equipment"), [...relayRows(pack), ...equipmentRows(pack)]);
  showRows(byId("energy"), energyRows(pack));
  byId("probes-list").hidden = !pack.probes.length;
  showRows(byId("probes"), pack.probes.map((probe) => probeRow(probe, `Temperature ${probe.probe} (${probe.role})`)));
}

function relayRows({ directions, relays }) {
  const row = (title, { state, level, text }) => ({ title: sentence(title), state: sentence(state), level, text: beyond(state, text) });
  return [
    ...Object.entries(directions).map(([name, direction]) => row(name, direction)),
    ...Object.entries(relays).map(([name, relay]) => row(`${name} relay`, relay)),
  ];
}

// "open: cell over-voltage" beside the state "open" needs only its reason.
const beyond = (state, text) => (text?.startsWith(state) ? text.slice(state.length).replace(/^[:,]? */, "") : text);

const inverterRows = ({ dialect, level, text, limits, blocked_by: blocks }) => [
  { title: "Link", state: dialect, level, text },
  ...limits.map((limit) => ({
    title: limit.title,
    state: limit.value == null ? "Not sent" : amount(limit.value, 1, limit.unit),
    text: limit.bound_by,
  })),
  ...blocks.map(({ pack, text }) => ({ title: pack, level: "fault", text })),
];

const equipmentRows = (pack) => [
  ...pack.installation.map((row) => ({ ...row, title: row.kind === "output" ? row.title : sentence(row.title) })),
  { title: "Fan", state: pack.fan ? "On" : "Off" },
  { title: "Alarm", state: pack.alarm ? "On" : "Off" },
  pack.load_voltage_v != null && { title: "Load side", state: amount(pack.load_voltage_v, 1, "V") },
  pack.isolation_ohm != null && { title: "Isolation", state: rough(pack.isolation_ohm / 1000, "kΩ") },
  ...pack.probes.filter(({ role }) => role !== "cell" && role !== "ambient").map((probe) => probeRow(probe, `${sentence(probe.role)} probe`)),
];

const probeRow = (probe, title) => ({ title, state: amount(probe.temperature_c, 1, "°C"), text: probe.place });

function energyRows({ today_since_unix_s: sinceS, ...pack }) {
  return [
    { title: "Today", state: inAndOut(pack.charged_today_wh, pack.discharged_today_wh), text: sinceS != null && `since ${dateTime(sinceS)}` },
    { title: "In all", state: inAndOut(pack.charged_wh, pack.discharged_wh) },
    { title: "Full cycles", state: pack.cycles.toFixed(1) },
    { title: "State of health", state: amount(pack.soh_pct, 0, "%") },
  ];
}
