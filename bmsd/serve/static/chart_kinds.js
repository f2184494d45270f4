// What each chart shows: its title, its unit and its lines.

const CELL_COLOURS = ["purple", "green", "pink", "teal"];

const line = (channel, label, colour, dash = "solid", sign = 1) => ({ channel, label, colour, dash, sign });

// Each of `cells` gets a line of its own.
export const cellVoltages = (cells) => ({
  title: "Cell voltage", unit: "V", digits: 3, minSpan: 0.02,
  lines: [
    line("cell_max_v", "highest", "orange"),
    line("cell_min_v", "lowest", "blue", "dashed"),
    ...cells.map((cell, at) => line(`cell${cell}_v`, `cell ${cell}`, CELL_COLOURS[at], "dotted")),
  ],
});

export const current = (hasLimits) => ({
  title: "Current", unit: "A", digits: 2, minSpan: 0.5,
  lines: [
    line("current_a", "pack", "blue"),
    ...(hasLimits ? [line("charge_limit_a", "limit in", "grey", "dashed"), line("discharge_limit_a", "limit out", "grey", "dotted", -1)] : []),
  ],
});

export const charge = () => ({
  title: "State of charge", unit: "%", digits: 1, minSpan: 4,
  lines: [line("soc_pct", "pack", "green")],
});

export const temperatures = (isOfCells) => ({
  title: isOfCells ? "Cell temperature" : "Temperature of all sensors", unit: "°C", digits: 1, minSpan: 4,
  lines: [line("temp_max_c", "hottest", "orange"), line("temp_min_c", "coldest", "blue", "dashed")],
});
