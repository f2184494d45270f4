// Which cell is going bad: the findings, the evidence on each chosen cell, and the worst cells in each of three ways.

import { byId, element, fill, holding, setText } from "./dom.js";
import { amount, cellName, joined, percent, rough, sentence } from "./format.js";
import { showRows } from "./rows.js";

const MAX_BARS = 8;
const KINDS = [
  { name: "self_discharge", key: "self_discharge_pct_per_day", doubtKey: "self_discharge_uncertainty_pct_per_day", title: "Self-discharge", unit: "%\u00a0a\u00a0day", digits: 2 },
  { name: "low_capacity", key: "capacity_loss_pct", doubtKey: "capacity_loss_uncertainty_pct", title: "Capacity lost", unit: "%", digits: 1 },
  { name: "high_resistance", key: "extra_resistance_pct", doubtKey: "extra_resistance_uncertainty_pct", title: "Extra resistance", unit: "%", digits: 0 },
];

export function showHealth({ cells, cell_health: health }, chosen) {
  const days = Math.round(health.span_days);
  setText(byId("health-verdict"), sentence(health.verdict.replaceAll("_", " ")));
  setText(byId("health-note"), Object.keys(health.limits).length ? `Each cell is compared with the median cell, over ${days} days.` : "");
  fill(byId("findings"), [...health.findings, ...health.unconfirmed], newFinding, (item, finding) => {
    const [title, more] = item.children;
    item.className = health.findings.includes(finding) ? "warning" : "unknown";
    setText(title, joined(sentence(finding.text), cells[finding.cell - 1].place));
    setText(more, `${finding.evidence} ${finding.advice}`);
  });
  fill(byId("comparisons"), KINDS, newComparison, (panel, kind) => compare(panel, kind, cells, health));
  fill(byId("evidence"), chosen, newEvidence, ({ children: [title, list] }, number) => {
    setText(title, cellName(cells[number - 1], "Cell"));
    showRows(list, evidenceRows(cells[number - 1], health));
  });
}

const sizeOf = (value, { digits, unit }) => amount(value, digits, unit);
const findingOf = (cell, kind, findings) => findings.find((finding) => finding.name === kind.name && finding.cell === cell.cell);

function basisOf(kind, { limits, cannot_tell: reasons }) {
  if (reasons[kind.name]) return `Cannot tell: ${reasons[kind.name]}`;
  return limits[kind.key] == null ? "Being worked out" : `The limit is ${sizeOf(limits[kind.key], kind)}`;
}

function compare({ children: [title, note, bars] }, kind, cells, health) {
  const [key, limit] = [kind.key, health.limits[kind.key]];
  const judged = cells.filter((cell) => cell[key] != null).sort((a, b) => b[key] - a[key]);
  const top = Math.max(1.25 * (limit ?? 0), judged[0]?.[key]);
  setText(title, kind.title);
  setText(note, joined(basisOf(kind, health), judged.length > MAX_BARS && `the worst ${MAX_BARS} cells`));
  bars.style.setProperty("--limit", percent(limit / top));
  fill(bars, judged.slice(0, MAX_BARS), newBar, (item, cell) => {
    const [number, bar, size] = item.children;
    item.className = findingOf(cell, kind, health.findings) ? "found" : "";
    bar.style.setProperty("--level", percent(cell[key] / top));
    setText(number, `Cell ${cell.cell}`);
    setText(size, sizeOf(cell[key], kind));
  });
}

const evidenceRows = (cell, health) => [
  ...KINDS.map((kind) => {
    const finding = findingOf(cell, kind, health.findings);
    const evidence = (finding ?? findingOf(cell, kind, health.unconfirmed))?.evidence ?? "";
    const doubt = cell[kind.doubtKey] == null ? "" : `Uncertain by ±${sizeOf(cell[kind.doubtKey], kind)}. `;
    const text = `${doubt}${basisOf(kind, health)}. ${evidence}`;
    return { title: kind.title, state: sizeOf(cell[kind.key], kind), level: finding && "warning", text };
  }),
  { title: "Measured capacity", state: rough(cell.measured_capacity_ah, "Ah") },
  { title: "Resistance", state: rough(cell.resistance_mohm, "mΩ") },
  { title: "State of health", state: amount(cell.soh_pct, 0, "%") },
];

const newFinding = () => holding(element("li"), element("b"), element("p", "note"));
const newComparison = () => holding(element("div"), element("h3"), element("p", "note"), element("ol"));
const newBar = () => holding(element("li"), element("span", "number"), element("span", "bar"), element("span"));
const newEvidence = () => holding(element("section", "card"), element("h2"), element("dl", "rows"));
