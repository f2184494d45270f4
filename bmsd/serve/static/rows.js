// A list of rows, each with a title, a short state and a longer text. Only a level that is not "ok" has a colour.

import { element, fill, holding, setText } from "./dom.js";

export function showRows(list, rows) {
  fill(list, rows.filter(Boolean), newRow, (row, { title, state, text, level }) => {
    row.className = level ?? "";
    setText(row.querySelector("dt"), title);
    setText(row.querySelector("b"), state || "");
    setText(row.querySelector("span"), text || "");
  });
}

const newRow = () => holding(element("div"), element("dt"), holding(element("dd"), element("b"), element("span", "note")));
