"""Reads a measurement log, a row at a time."""

import csv
import math
from collections.abc import Iterator
from pathlib import Path

from bmsd.core.types import Readings
from bmsd.errors import UserError


def read_log(path: Path, cells: int) -> Iterator[tuple[float, Readings]]:
    try:
        file = path.open(encoding="utf-8-sig", errors="replace", newline="")
    except OSError as error:
        raise UserError(f"{path}: cannot be read: {error.strerror}") from None
    with file:
        rows = csv.DictReader(file)
        names = list(rows.fieldnames or [])
        voltages = ["voltage_v"] if cells == 1 and "voltage_v" in names else [f"cell{n + 1}_v" for n in range(cells)]
        temperatures = [name for name in names if name.startswith("temp") and name.endswith("_c")]
        for name in ["time_s", "current_a", *voltages, *(temperatures or ["temperature_c"])]:
            if name not in names:
                raise UserError(f"{path}: has no column {name}")
        for row in rows:
            try:
                values = {name: float(row[name] or "nan") for name in ["time_s", "current_a", *voltages, *temperatures]}
            except ValueError as error:
                raise UserError(f"{path}, line {rows.line_num}: {error}") from None
            known = {name: value if math.isfinite(value) else None for name, value in values.items()}
            cell_v, temperature_c = [known[name] for name in voltages], [known[name] for name in temperatures]
            yield values["time_s"], Readings(cell_v, temperature_c, known["current_a"])
