// Rows for the charts. Each has a time `x`, and for each channel a [min, mean, max]. A row without them is a gap.

import { highest, lowest } from "./format.js";

// Neighbouring points can be up to two steps apart. Any further, and nothing was recorded between them.
export function historyRows({ unix_s: timesS, step_s: stepsS, channels }, periodS) {
  return timesS.flatMap((x, at) => {
    const row = { x };
    for (const [name, { min, mean, max }] of Object.entries(channels)) row[name] = [min[at], mean[at], max[at]];
    const isAfterGap = x - timesS[at - 1] > 2.01 * Math.max(stepsS[at], stepsS[at - 1], periodS);
    return isAfterGap ? [{ x: (x + timesS[at - 1]) / 2 }, row] : [row];
  });
}

// A log has a column for every sensor. `roles` tells the cells' from the air's and a fuse's, where it is known.
export function logRows(csv, cell, roles = []) {
  const [names, ...lines] = csv.trim().split("\n").map((line) => line.split(","));
  const exactly = (value) => [value, value, value];
  return lines.map((fields) => {
    const values = (pattern) => fields.filter((_, at) => pattern.test(names[at])).map((text) => (text ? Number(text) : null));
    const cellsV = values(/^cell\d+_v$/);
    const cellsC = values(/^temp\d+_c$/).filter((_, at) => (roles[at] ?? "cell") === "cell");
    return {
      x: values(/^time_s$/)[0],
      current_a: exactly(values(/^current_a$/)[0]),
      [`cell${cell}_v`]: exactly(cellsV[cell - 1]),
      cell_min_v: exactly(lowest(cellsV)),
      cell_max_v: exactly(highest(cellsV)),
      temp_min_c: exactly(lowest(cellsC)),
      temp_max_c: exactly(highest(cellsC)),
    };
  });
}
