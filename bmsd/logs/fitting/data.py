"""Turns logs into the arrays that a fit works on, and notes what is wrong with them."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bmsd.config.chemistry import Chemistry
from bmsd.errors import UserError
from bmsd.logs.reading.measurements import Row

MAX_ROWS = 1_000_000
MIN_ROWS = 20
FULL_MARGIN = 0.015  # A fraction of the nominal voltage.
MIN_MOVED = 0.0015
MISCOUNT = 0.05
ROOM_C = 25.0

Array = NDArray[np.float64]


@dataclass
class Record:
    """One log. A pack's cells are averaged; rows that cannot be used have a weight of 0."""

    path: Path
    elapsed_s: Array
    current_a: Array
    cell_v: Array
    temperature_c: Array
    soc: Array
    weight: Array


def load_record(path: Path, log: Iterable[Row], capacity_ah: float, chemistry: Chemistry, notes: list[str]) -> Record:
    rows, has_probes = [], False
    for time_s, readings, soc_ref in log:
        known_v = [value for value in readings.cell_v if value is not None]
        cell_v = sum(known_v) / len(known_v) if known_v else None
        has_probes = bool(readings.temperature_c)
        known_c = [value for value in readings.temperature_c if value is not None]
        mean_c = sum(known_c) / len(known_c) if known_c else None
        rows.append((time_s, readings.current_a, cell_v, mean_c, soc_ref, len(known_v)))
        if len(rows) > MAX_ROWS:
            raise UserError(f"{path}: more than {MAX_ROWS:,} rows; cut it to a few cycles")
    time_s_, current_a, cell_v_, temperature_c, soc, cells_read = np.array(rows, dtype=float).reshape(-1, 6).T
    cell_v_[cells_read < cells_read.max(initial=0)] = np.nan  # The mean would jump with each cell that drops out.
    if not has_probes:
        temperature_c[:] = ROOM_C
        notes.append(f"{path.name} has no temperature, so it was fitted as if at {ROOM_C:g} °C")
    usable = (chemistry.plausible_min_v <= cell_v_) & (cell_v_ <= chemistry.plausible_max_v)
    usable &= ~np.isnan(current_a) & (temperature_c > -60) & (temperature_c < 140)
    if usable.sum() < MIN_ROWS:
        raise UserError(
            f"{path}: fewer than {MIN_ROWS} rows have a current, a temperature and a voltage between "
            f"{chemistry.plausible_min_v:g} and {chemistry.plausible_max_v:g} V; check --chemistry and the units"
        )
    current_a, cell_v_, temperature_c = (
        np.interp(time_s_, time_s_[usable], values[usable]) if not usable.all() else values
        for values in (np.nan_to_num(current_a), cell_v_, temperature_c)
    )
    record = Record(path, np.diff(time_s_, prepend=time_s_[0]), current_a, cell_v_, temperature_c, soc, 1.0 * usable)
    _check_sign(record)
    is_full = _full_rows(record, capacity_ah, chemistry) & usable
    if np.isnan(soc).all():
        record.soc = _counted_soc(record, is_full, capacity_ah)
    if np.nanmin(record.soc) < -0.15 or np.nanmax(record.soc) > 1.15:
        span = f"{np.nanmin(record.soc):.2f} to {np.nanmax(record.soc):.2f}"
        raise UserError(f"{path}: the state of charge runs from {span}, not 0 to 1; check --capacity-ah and soc_ref")
    if np.ptp(np.cumsum(record.current_a * record.elapsed_s)) / 3600 < MIN_MOVED * capacity_ah:
        raise UserError(f"{path}: next to none of {capacity_ah:g} Ah is moved; give --capacity-ah in Ah, not mAh")
    _drop_miscounted_charges(record, is_full, notes)
    record.weight[np.isnan(record.soc)] = 0
    record.soc = np.nan_to_num(record.soc)
    return record


def _check_sign(record: Record) -> None:
    steps_a, steps_v = np.diff(record.current_a), np.diff(record.cell_v)
    if steps_a @ steps_v < 0:
        raise UserError(
            f"{record.path}: the voltage falls when the current rises; charging must be positive: try --flip-current"
        )


def _full_rows(record: Record, capacity_ah: float, chemistry: Chemistry) -> NDArray[np.bool_]:
    top_v = (chemistry.full_v or chemistry.model.ocv_v[-1]) - FULL_MARGIN * chemistry.nominal_v
    is_gentle = abs(record.current_a) <= 0.06 * capacity_ah
    is_gentle[0] |= record.current_a[0] < 0  # A discharge only ever lowers the voltage.
    return is_gentle & (record.cell_v >= top_v)


def _counted_soc(record: Record, is_full: NDArray[np.bool_], capacity_ah: float) -> Array:
    if not is_full.any():
        raise UserError(
            f"{record.path}: the cell is never full, so there is nothing to count charge from; "
            "log from a full charge, or add a soc_ref column (0 to 1)"
        )
    counted = np.cumsum(record.current_a * record.elapsed_s) / 3600 / capacity_ah
    # Full is the most charge held in the first stretch near full, before a tenth is taken out again.
    first = int(np.argmax(is_full))
    drained = np.maximum.accumulate(counted[first:]) - counted[first:] > 0.1
    end = first + int(np.argmax(drained)) if drained.any() else len(counted)
    return np.asarray(1 + counted - counted[first:end][is_full[first:end]].max())


def _drop_miscounted_charges(record: Record, is_full: NDArray[np.bool_], notes: list[str]) -> None:
    """A charge that ends full while the count says otherwise has a wrong count, and would bend the curve."""
    charging = np.flatnonzero(record.current_a > 0)
    for run in np.split(charging, np.flatnonzero(np.diff(charging) > 1) + 1):
        if len(run) >= MIN_ROWS and is_full[run[-1]] and record.soc[run[-1]] < 1 - 2 * MISCOUNT:
            record.weight[run[0] :] = 0
            notes.append(
                f"{record.path.name} ends a charge at full voltage but {record.soc[run[-1]]:.0%} of the charge, "
                "so that charge and what follows it were left out"
            )
            return
