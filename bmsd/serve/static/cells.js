// A bar for each cell. A few get a line each. Many get a narrow column each, in a row for each board.

import { toggleCell } from "./cell_picker.js";
import { byId, element, fill, holding, setText } from "./dom.js";
import { amount, cellName, highest, joined, lowest, percent, rough } from "./format.js";

const MAX_LINES = 16;
const MAX_COLUMNS = 16;
const WRAPPED_COLUMNS = 12; // for a board with more cells than that
const MIN_MARGIN_V = 0.02; // so that magnifying does not turn noise into an imbalance

let wantsMagnified = null; // until the reader chooses

export function showCells(pack, chosen) {
  byId("magnify").hidden = !pack.reports_cells;
  const cells = pack.reports_cells ? pack.cells : [];
  const isMany = cells.length > MAX_LINES;
  const scale = scaleOf(cells, pack.limits, wantsMagnified ?? isMany);
  const boards = boardsOf(cells);
  const longest = highest(boards.map((board) => board.cells.length));

  byId("magnify").ariaPressed = scale.isMagnified;
  byId("magnify").onclick = () => {
    wantsMagnified = !scale.isMagnified;
    showCells(pack, chosen);
  };
  byId("cells").className = `${isMany ? "many" : "few"} ${boards.length === 1 && boards[0].name ? "one-board" : ""}`;
  byId("cells").style.setProperty("--columns", longest > MAX_COLUMNS ? Math.ceil(longest / Math.ceil(longest / WRAPPED_COLUMNS)) : longest);
  fill(byId("cells"), boards, newBoard, ({ children: [title, list] }, board) => {
    setText(title, board.name);
    fill(list, board.cells, newBar, (item, cell) => showBar(item, cell, stateOf(cell, pack), scale, chosen));
  });
  setText(byId("cells-note"), pack.reports_cells ? noteOn(cells, scale) : unreported(pack));
  fill(byId("cell-details"), chosen, () => element("li", "note"), (item, cell) => setText(item, detailOf(cells[cell - 1])));
}

// Where each cell has a node of its own, there is nothing to group.
function boardsOf(cells) {
  const boards = [];
  for (const cell of cells) {
    const name = cell.board ?? "";
    if (name !== boards.at(-1)?.name) boards.push({ name, cells: [] });
    boards.at(-1).cells.push(cell);
  }
  return boards.length < cells.length ? boards : [{ name: "", cells }];
}

function scaleOf(cells, limits, wantsMagnified) {
  const volts = cells.map((cell) => cell.voltage_v);
  const [lowV, highV] = [lowest(volts), highest(volts)];
  if (!wantsMagnified || lowV == null) return { isMagnified: false, fromV: limits.cell_min_v, toV: limits.cell_max_v };
  const marginV = Math.max(MIN_MARGIN_V, (highV - lowV) / 5);
  // In steps of 10 mV, or the scale would tremble.
  return { isMagnified: true, fromV: Math.floor(100 * (lowV - marginV)) / 100, toV: Math.ceil(100 * (highV + marginV)) / 100 };
}

function showBar(item, cell, state, { fromV, toV }, chosen) {
  const [number, place, bar, voltage, note] = item.children;
  item.className = `${state.style} ${chosen.includes(cell.cell) ? "chosen" : ""}`;
  item.onclick = () => toggleCell(chosen, cell.cell);
  bar.style.setProperty("--level", cell.voltage_v == null ? "0%" : percent((cell.voltage_v - fromV) / (toV - fromV)));
  bar.dataset.sign = state.sign;
  setText(number, String(cell.cell));
  setText(place, cell.place ?? "");
  setText(voltage, amount(cell.voltage_v, 3, "V"));
  setText(note, state.text ? `${state.sign} ${state.text}` : cell.soc_pct == null ? "" : `${amount(cell.soc_pct, 0, "%")} charged`);
}

function stateOf(cell, { limits, transfer }) {
  const bleeding = cell.balancing ? "bleeding" : "";
  if (cell.voltage_v == null) return { style: "missing", sign: "?", text: "no reading" };
  if (cell.voltage_v > limits.cell_max_v) return { style: `beyond ${bleeding}`, sign: "✕", text: joined("too high", bleeding) };
  if (cell.voltage_v < limits.cell_min_v) return { style: "beyond", sign: "✕", text: "too low" };
  if (transfer?.cell === cell.cell) return { style: "served", sign: "◆", text: "balancing" };
  return { style: bleeding, sign: bleeding && "▼", text: bleeding };
}

function noteOn(cells, { fromV, toV, isMagnified }) {
  const read = cells.filter((cell) => cell.voltage_v != null).sort((a, b) => a.voltage_v - b.voltage_v);
  const extreme = (word, cell) => cell && `${word} ${amount(cell.voltage_v, 3, "V")}: ${cellName(cell)}`;
  const bleeding = cells.filter((cell) => cell.balancing).map(({ cell }) => cell);
  const who = bleeding.length > MAX_LINES ? `${bleeding.length} cells` : bleeding.join(", ");
  const span = `Bars span ${amount(fromV, 2, "V")} to ${amount(toV, 2, "V")}${isMagnified ? "" : ", the limits"}`;
  if (cells.length <= MAX_LINES) return span;
  return [joined(span, who && `striped cells are bleeding: ${who}`), extreme("Lowest", read[0]), extreme("Highest", read.at(-1))].filter(Boolean).join("\n");
}

const unreported = (pack) =>
  `The battery reports no single cells. Its lowest is ${amount(pack.lowest_cell_v, 3, "V")} and its highest is ${amount(pack.highest_cell_v, 3, "V")}.`;

const detailOf = (cell) =>
  joined(
    `${cellName(cell, "Cell")}: ${amount(cell.voltage_v, 3, "V")}`,
    `charge ${amount(cell.soc_pct, 0, "%")}`,
    `resistance ${rough(cell.resistance_mohm, "mΩ")}`,
    `health ${amount(cell.soh_pct, 0, "%")}`,
    cell.balancing && `bleeding at ${amount(cell.bleed_pct, 0, "%")}`,
  );

const newBoard = () => holding(element("div", "board"), element("h3"), element("ol"));
const newBar = () =>
  holding(element("li"), element("span", "number"), element("span", "place"), element("span", "bar"), element("b"), element("span", "note"));
