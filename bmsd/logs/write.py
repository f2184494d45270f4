"""Readings as a measurement log, which `replay` and `fit` read back."""

from collections.abc import Iterable, Iterator

from bmsd.core.types import Readings


def log_lines(rows: Iterable[tuple[float, Readings]]) -> Iterator[str]:
    for number, (time_s, readings) in enumerate(rows):
        if number == 0:
            names = ["time_s", "current_a"]
            names += [f"cell{n + 1}_v" for n in range(len(readings.cell_v))]
            names += [f"temp{n + 1}_c" for n in range(len(readings.temperature_c))]
            names += [f"bleed{n + 1}_pct" for n in range(len(readings.bleed_pct))]
            yield ",".join([*names, "pack_v", "load_v", "isolation_ohm"]) + "\n"
        values = [round(time_s, 3), readings.current_a, *readings.cell_v, *readings.temperature_c, *readings.bleed_pct]
        values += [readings.pack_v, readings.load_v, readings.isolation_ohm]
        yield ",".join(["" if value is None else str(value) for value in values]) + "\n"
