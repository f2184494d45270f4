"""Readings as a measurement log, which `replay` and `fit` read back."""

from collections.abc import Iterable, Iterator

from bmsd.core.types import Readings


def log_lines(rows: Iterable[tuple[float, Readings]]) -> Iterator[str]:
    for number, (time_s, readings) in enumerate(rows):
        columns = {"time_s": round(time_s, 3), "current_a": readings.current_a}
        columns |= {f"cell{n}_v": value for n, value in enumerate(readings.cell_v, 1)}
        columns |= {f"temp{n}_c": value for n, value in enumerate(readings.temperature_c, 1)}
        columns |= {f"bleed{n}_pct": value for n, value in enumerate(readings.bleed_pct, 1)}
        columns |= {"pack_v": readings.pack_v, "load_v": readings.load_v, "isolation_ohm": readings.isolation_ohm}
        if number == 0:
            yield ",".join(columns) + "\n"
        yield ",".join("" if value is None else str(value) for value in columns.values()) + "\n"
