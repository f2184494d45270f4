// Which cell is going bad: the findings, and how far each cell is from the median in each of three ways.

import { byId, element, fill, holding, setText } from "./dom.js";
import { amount, percent, sentence } from "./format.js";

const MOST_COLUMNS = 16;
const KINDS = [
  { name: "self_discharge", key: "self_discharge_pct_per_day", title: "Self-discharge", unit: "% a day", digits: 2 },
  { name: "low_capacity", key: "capacity_loss_pct", title: "Capacity lost", unit: "%", digits: 1 },
  { name: "high_resistance", key: "extra_resistance_pct", title: "Extra resistance", unit: "%", digits: 0 },
];

export function showHealth({ cells, cell_health: health }) {
  byId("health-card").hidden = !health;
  if (!health) return;
  const isJudged = Object.keys(health.limits).length > 0;
  const verdict = health.findings.length || !health.verdict ? "" : `${sentence(health.verdict.replaceAll("_", " "))}. `;
  const basis = `${verdict}Each cell against the median, over ${Math.round(health.span_days ?? health.days)} days`;
  setText(byId("health-note"), isJudged ? basis : "");
  fill(byId("findings"), health.findings, newFinding, ({ children: [title, more] }, finding) => {
    setText(title, sentence(finding.text));
    setText(more, `${finding.evidence} ${finding.advice}`);
  });
  fill(byId("comparisons"), KINDS, newComparison, (panel, kind) => compare(panel, kind, cells, health));
}

function compare({ children: [title, note, columns] }, { name, key, title: heading, unit, digits }, cells, health) {
  const [limit, why] = [health.limits[key], health.cannot_tell[name]];
  const worst = cells.filter((cell) => cell[key] != null).sort((a, b) => b[key] - a[key]).slice(0, MOST_COLUMNS);
  const top = Math.max(1.25 * limit, worst[0]?.[key]);
  const size = (value) => amount(value, digits, unit);
  const which = cells.length > MOST_COLUMNS ? `; the worst ${worst.length} cells` : "";
  setText(title, heading);
  setText(note, why ? `Cannot tell: ${why}.` : limit == null ? "Being worked out" : `Healthy up to ${size(limit)}${which}`);
  columns.hidden = !worst.length;
  columns.style.setProperty("--limit", limit / top);
  fill(columns, worst.sort((a, b) => a.cell - b.cell), newColumn, (column, cell) => {
    const isFound = health.findings.some((finding) => finding.name === name && finding.cell === cell.cell);
    column.className = isFound ? "found" : "";
    column.title = column.ariaLabel = `Cell ${cell.cell}: ${size(cell[key])}`;
    column.firstChild.style.setProperty("--level", percent(cell[key] / top));
    setText(column.lastChild, String(cell.cell));
  });
}

const newFinding = () => holding(element("li"), element("b"), element("p", "note"));
const newComparison = () => holding(element("div"), element("h3"), element("p", "note"), element("ol", "columns"));
const newColumn = () => holding(element("li"), element("span", "bar"), element("span", "number"));
