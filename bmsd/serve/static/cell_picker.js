// Chooses the cells to chart and describe. It needs only their number, so it works while the daemon is down.

import { element, fill, setText } from "./dom.js";
import { joined } from "./format.js";
import { MAX_CHOSEN_CELLS, go } from "./view.js";

export function toggleCell(chosen, cell) {
  go({ cells: chosen.includes(cell) ? chosen.filter((each) => each !== cell) : [...chosen, cell].slice(-MAX_CHOSEN_CELLS) });
}

export function showCellPickers(chosen, count, cells = []) {
  for (const picker of document.querySelectorAll(".cell-picker")) {
    const [buttons, menu] = picker.children;
    picker.hidden = !count;
    fill(buttons, chosen, () => element("button"), (button, cell) => {
      setText(button, `Cell ${cell} ✕`);
      button.ariaLabel = `Remove cell ${cell}`;
      button.onclick = () => toggleCell(chosen, cell);
    });
    fill(menu, [...Array(count + 1).keys()], () => element("option"), (option, cell) => {
      setText(option, cell ? joined(`Cell ${cell}`, cells[cell - 1]?.place) : "Choose a cell");
      option.disabled = chosen.includes(cell);
    });
    menu.onchange = () => {
      const cell = menu.selectedIndex;
      menu.selectedIndex = 0;
      if (cell) toggleCell(chosen, cell);
    };
  }
}
