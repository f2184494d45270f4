// A bar for each cell. A few get their figures beside them; many get a narrow column each.

import { byId, element, fill, holding, setText } from "./dom.js";
import { amount, highest, joined, lowest, percent, rough } from "./format.js";

const MOST_WITH_FIGURES = 16;
const MIN_MARGIN_V = 0.02; // so that magnifying does not turn noise into an imbalance

export class Cells {
  #pack;
  #isMagnified = null; // until the user chooses

  constructor(onChoose) {
    const choice = byId("chosen-cell");
    choice.onchange = () => {
      this.show(this.#pack);
      onChoose(this.chosen);
    };
    byId("cells").onclick = ({ target }) => {
      const number = target.closest("li")?.value;
      if (!number) return;
      choice.value = number === this.chosen ? 0 : number;
      choice.onchange();
    };
    byId("magnify").onclick = ({ target }) => {
      this.#isMagnified = target.getAttribute("aria-pressed") !== "true";
      this.show(this.#pack);
    };
  }

  // The cell's number, or 0 for none
  get chosen() {
    return Number(byId("chosen-cell").value);
  }

  show(pack) {
    this.#pack = pack;
    const { cells, limits } = pack;
    const volts = cells.map((cell) => cell.voltage_v);
    const [lowV, highV] = [lowest(volts), highest(volts)];
    const isMany = cells.length > MOST_WITH_FIGURES;
    const isMagnified = (this.#isMagnified ?? isMany) && lowV != null;
    const marginV = Math.max(MIN_MARGIN_V, (highV - lowV) / 5);
    // In steps of 10 mV, or the scale would tremble.
    const [fromV, toV] = isMagnified
      ? [Math.floor(100 * (lowV - marginV)) / 100, Math.ceil(100 * (highV + marginV)) / 100]
      : [limits.cell_min_v, limits.cell_max_v];

    byId("magnify").setAttribute("aria-pressed", isMagnified);
    fill(byId("chosen-cell"), [0, ...cells.map(({ cell }) => cell)], () => element("option"), (option, number) => {
      option.value = number;
      setText(option, number ? `Cell ${number}` : "Chart a cell");
    });
    byId("cells").className = isMany ? "many" : "few";
    fill(byId("cells"), cells, newBar, (item, cell) => {
      const state = stateOf(cell, pack);
      const [number, bar, voltage, note] = item.children;
      item.value = cell.cell;
      item.className = `${state.style} ${cell.cell === this.chosen ? "chosen" : ""}`;
      item.title = joined(`Cell ${cell.cell}: ${amount(cell.voltage_v, 3, "V")}`, state.text);
      bar.style.setProperty("--level", cell.voltage_v == null ? "0%" : percent((cell.voltage_v - fromV) / (toV - fromV)));
      bar.dataset.sign = state.sign;
      setText(number, String(cell.cell));
      setText(voltage, amount(cell.voltage_v, 3, "V"));
      setText(note, state.text ? `${state.sign} ${state.text}` : `${amount(cell.soc_pct, 0, "%")} charged`);
    });

    const extreme = (word, value) => value != null && `${word} ${amount(value, 3, "V")} (cell ${volts.indexOf(value) + 1})`;
    const bleeding = cells.filter((cell) => cell.balancing).map(({ cell }) => cell);
    const scale = `Bars span ${amount(fromV, 2, "V")} to ${amount(toV, 2, "V")}${isMagnified ? "" : ", the limits"}`;
    const who = bleeding.length > MOST_WITH_FIGURES ? `${bleeding.length} cells` : bleeding.join(", ");
    setText(byId("cells-note"), joined(scale, extreme("lowest", lowV), extreme("highest", highV), isMany && who && `▼ bleeding: ${who}`));
    setText(byId("cell-detail"), this.chosen ? detailOf(cells[this.chosen - 1]) : "");
  }
}

const newBar = () =>
  holding(element("li"), element("span", "number"), element("span", "bar"), element("b"), element("span", "note"));

function stateOf(cell, { limits, transfer }) {
  const bleeding = cell.balancing ? "bleeding" : "";
  if (cell.voltage_v == null) return { style: "missing", sign: "?", text: "no reading" };
  if (cell.voltage_v > limits.cell_max_v) return { style: `beyond ${bleeding}`, sign: "✕", text: joined("too high", bleeding) };
  if (cell.voltage_v < limits.cell_min_v) return { style: "beyond", sign: "✕", text: "too low" };
  if (transfer?.cell === cell.cell) return { style: "served", sign: "◆", text: "balancing" };
  return { style: bleeding, sign: bleeding && "▼", text: bleeding };
}

const detailOf = (cell) =>
  joined(
    `Cell ${cell.cell}: ${amount(cell.voltage_v, 3, "V")}`,
    `charge ${amount(cell.soc_pct, 0, "%")}`,
    `resistance ${rough(cell.resistance_mohm, "mΩ")}`,
    `health ${amount(cell.soh_pct, 0, "%")}`,
    cell.balancing && `bleeding at ${amount(cell.bleed_pct, 0, "%")}`,
  );
