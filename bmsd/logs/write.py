"""Readings as a measurement log, which `replay` and `fit` read back."""

from collections.abc import Iterable, Iterator

from bmsd.core.types import Readings

SERIES = {"cell_v": "cell{}_v", "temperature_c": "temp{}_c", "bleed_pct": "bleed{}_pct"}  # a field, and its columns
SINGLES = ("pack_v", "load_v", "isolation_ohm")


def log_lines(rows: Iterable[tuple[float, Readings]]) -> Iterator[str]:
    for number, (time_s, readings) in enumerate(rows):
        if number == 0:
            names = [name.format(n + 1) for field, name in SERIES.items() for n in range(len(getattr(readings, field)))]
            yield ",".join(["time_s", "current_a", *names, *SINGLES]) + "\n"
        values = [round(time_s, 3), readings.current_a]
        for field in SERIES:
            values += getattr(readings, field)
        values += [getattr(readings, field) for field in SINGLES]
        yield ",".join(["" if value is None else str(value) for value in values]) + "\n"
