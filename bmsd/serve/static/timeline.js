// Rows for the charts: stored history, continued by what this page has heard since the last write.

import { highest, lowest } from "./format.js";
import { temperaturesOf } from "./temperatures.js";

export const exactly = (value) => [value, value, value];

export function sensorChannels(cellsV, temperaturesC) {
  return {
    cell_min_v: exactly(lowest(cellsV)),
    cell_max_v: exactly(highest(cellsV)),
    temp_min_c: exactly(lowest(temperaturesC)),
    temp_max_c: exactly(highest(temperaturesC)),
  };
}

export function liveRow(unixS, pack, cell) {
  const row = { x: unixS, ...sensorChannels(pack.cells.map((each) => each.voltage_v), temperaturesOf(pack).cellsC) };
  for (const channel of ["current_a", "soc_pct", "charge_limit_a", "discharge_limit_a"]) row[channel] = exactly(pack[channel]);
  if (cell) row[`cell${cell}_v`] = exactly(pack.cells[cell - 1]?.voltage_v);
  return row;
}

// Neighbouring points can be up to two steps apart. Any further, and nothing was recorded between them.
export function storedRows({ unix_s: timesS, step_s: stepsS, channels }, periodS) {
  return timesS.flatMap((x, at) => {
    const row = { x };
    for (const [name, { min, mean, max }] of Object.entries(channels)) row[name] = [min[at], mean[at], max[at]];
    const isAfterGap = x - timesS[at - 1] > 2.01 * Math.max(stepsS[at], stepsS[at - 1], periodS);
    return isAfterGap ? [{ x: (x + timesS[at - 1]) / 2 }, row] : [row];
  });
}

// The two join up only if the page was listening when the stored part ended.
export function continued(stored, live) {
  const endS = stored.at(-1)?.x ?? -Infinity;
  const rest = live.filter((row) => row.x > endS);
  const isJoined = !stored.length || !rest.length || rest.length < live.length;
  return [...stored, ...(isJoined ? [] : [{ x: (endS + rest[0].x) / 2 }]), ...rest];
}
