"""The stored form of what is known of a pack, and how an older form is brought up to date.

What was learned is dropped when most cells belie their saved charge, or when the config's chemistry, cell count or
capacity changes. The lifetime counters outlast both a failed check and a corrected capacity. A new model drops the
learned curve. An estimate in format 1 keeps its charge, capacities, resistances and counters.
"""

import zlib
from dataclasses import astuple
from statistics import median_low
from typing import Any

from bmsd.config.pack import Pack
from bmsd.core.estimation.soc_filter import OFFSET_C, SOC, FullToFullInterval
from bmsd.core.estimation.swings import SwingSums
from bmsd.core.estimation.tracker import Tracker
from bmsd.core.estimation.typical import TypicalVoltage

FORMAT_VERSION = 4
UNPROVEN_SIGMA = 0.1

Saved = dict[str, Any]


def signature(pack: Pack) -> list[object]:
    """What was learned of a pack of another chemistry, length or capacity does not hold for this one."""
    return [pack.chemistry, pack.all_cells, pack.capacity_ah]


def is_same_battery(saved: Saved, pack: Pack) -> bool:
    """A capacity may be corrected in the config while the cells stay the same."""
    chemistry, cells, _ = saved["pack"]
    return bool(chemistry == pack.chemistry and cells == pack.all_cells)


def for_new_capacity(saved: Saved, pack: Pack) -> Saved:
    """The lifetime counters owe nothing to the capacity in the config. The estimates were scaled by it."""
    unknown = [None] * pack.all_cells
    forgotten = {"charge": None, "filter": None, "rested_v": None, "capacity_ah": unknown, "resistance_ohm": unknown}
    return saved | forgotten | {"pack": signature(pack), "vague_s": 0.0}


def upgraded(saved: Saved, pack: Pack) -> Saved:
    if "version" not in saved:
        saved = _from_format_1(saved, pack)
    if saved["version"] == 2:
        saved = _from_format_2(saved, pack)
    return saved | {"version": 4, "swings": None} if saved["version"] == 3 else saved


def _from_format_2(saved: Saved, pack: Pack) -> Saved:
    """It counted no energy, so that starts from the ampere-hours at the nominal voltage."""
    nominal_v = pack.cells * pack.profile.nominal_v
    energy = {f"{way}_wh": round(nominal_v * saved[f"{way}_ah"], 3) for way in ("charged", "discharged")}
    added = {"since_full_s": 0.0, "saved_at_s": None, "residual_v": 0.0, "doubt": 0.0}
    return saved | energy | added | {"version": 3}


def _from_format_1(saved: Saved, pack: Pack) -> Saved:
    """It has no version. On a built-in model it took that model's error for the sensor's, and was too sure."""
    soc_filter = saved["charge"]
    if soc_filter and not pack.model:
        soc_filter = [[soc, max(sigma, UNPROVEN_SIGMA), 0.0] for soc, sigma, _ in soc_filter]
    added = {"filter": None, "rested_v": None, "zero_a": 0.0, "vague_s": 0.0}
    return saved | added | {"version": 2, "charge": soc_filter}


def stamped(saved: Saved | None, wall_s: float) -> Saved | None:
    """One that has a time already was restored and never taken up, so it is as old as it was."""
    if saved and saved.get("version") == FORMAT_VERSION and saved["saved_at_s"] is None:
        return saved | {"saved_at_s": round(wall_s)}
    return saved


def age_s(saved: Saved | None, wall_s: float) -> float:
    """Zero if it has no time. A clock that has gone back by much cannot tell, so that counts as long too."""
    saved_at_s = saved and saved.get("saved_at_s")
    return abs(wall_s - saved_at_s) if saved_at_s else 0.0


def model_checksum(pack: Pack) -> int:
    return zlib.crc32(pack.cell_model.model_dump_json().encode())


def dump(tracker: Tracker, checksum: int) -> Saved:
    soc_filter, voltage = tracker.soc_filter, tracker.voltage
    sigma, offset_c = round(soc_filter.sigma(SOC), 4), round(soc_filter.values[OFFSET_C], 6)
    curve = [voltage.lifts_v, voltage.passes] if isinstance(voltage, TypicalVoltage) else []
    return {
        "charge": [[round(soc, 4), sigma, offset_c] for soc in tracker.socs],
        "capacity_ah": [capacity.ah for capacity in tracker.cells.capacities],
        "resistance_ohm": list(tracker.resistances.ohm),
        "residual_v": round(tracker.residual_v, 4),
        "doubt": round(tracker.doubt, 4),
        "swings": list(astuple(tracker.swings.sums)),
        "filter": {
            "model": checksum,
            "values": list(soc_filter.values),
            "covariance": [list(row) for row in soc_filter.covariance],
            "lap": soc_filter.interval and list(astuple(soc_filter.interval)),
            "curve": [[round(value, 4) for value in column] for column in curve],
        },
    }


def load(tracker: Tracker, saved: Saved, checksum: int) -> None:
    """The filter and the curve are about one model, so under another only the plain figures are taken up."""
    soc_filter, voltage, kept = tracker.soc_filter, tracker.voltage, saved["filter"]
    tracker.resistances.restore(saved["resistance_ohm"])
    for capacity, capacity_ah in zip(tracker.cells.capacities, saved["capacity_ah"], strict=True):
        capacity.ah = capacity_ah
    if fraction := tracker.cells.median_fraction():
        soc_filter.take_capacity(fraction, soc_filter.soc, soc_filter.sigma(SOC))
    if not saved["charge"]:
        return
    tracker.doubt = saved["doubt"]
    if kept and kept["model"] == checksum:
        tracker.residual_v = saved["residual_v"]
        tracker.swings.sums = SwingSums(*saved["swings"] or ())
        soc_filter.values, soc_filter.covariance = list(kept["values"]), [list(row) for row in kept["covariance"]]
        soc_filter.interval = kept["lap"] and FullToFullInterval(*kept["lap"])
        if isinstance(voltage, TypicalVoltage):
            voltage.lifts_v, voltage.passes = map(list, kept["curve"])
    else:
        soc, sigma, soc_filter.values[OFFSET_C] = median_low(saved["charge"])
        soc_filter.restart(SOC, soc, sigma)
