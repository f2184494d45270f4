"""The stored form of what is known of a pack, and how an older form is brought up to date."""

import zlib
from dataclasses import astuple
from statistics import median_low
from typing import Any

from bmsd.config.pack import Pack
from bmsd.core.estimation.charge import OFFSET_C, SOC, Lap
from bmsd.core.estimation.tracker import Tracker
from bmsd.core.estimation.typical import TypicalVoltage

FORMAT_VERSION = 2
UNPROVEN_SIGMA = 0.1

Saved = dict[str, Any]


def signature(pack: Pack) -> list[object]:
    """What was learned of a pack of another chemistry, length or capacity does not hold for this one."""
    return [pack.chemistry, pack.cells, pack.capacity_ah]


def is_same_battery(saved: Saved, pack: Pack) -> bool:
    """A capacity may be corrected in the config while the cells stay the same."""
    chemistry, cells, _ = saved["pack"]
    return bool(chemistry == pack.chemistry and cells == pack.cells)


def for_new_capacity(saved: Saved, pack: Pack) -> Saved:
    """The lifetime counters owe nothing to the capacity in the config. The estimates were scaled by it."""
    unknown = [None] * pack.cells
    forgotten = {"charge": None, "filter": None, "rested_v": None, "capacity_ah": unknown, "resistance_ohm": unknown}
    return saved | forgotten | {"pack": signature(pack), "vague_s": 0.0}


def upgraded(saved: Saved, pack: Pack) -> Saved:
    """Format 1 has no version. On a built-in model it took that model's error for the sensor's, and was too sure."""
    if "version" in saved:
        return saved
    charge = saved["charge"]
    if charge and not pack.model:
        charge = [[soc, max(sigma, UNPROVEN_SIGMA), 0.0] for soc, sigma, _ in charge]
    added = {"filter": None, "rested_v": None, "zero_a": 0.0, "vague_s": 0.0}
    return saved | added | {"version": FORMAT_VERSION, "charge": charge}


def model_checksum(pack: Pack) -> int:
    return zlib.crc32(pack.cell_model.model_dump_json().encode())


def dump(tracker: Tracker, checksum: int) -> Saved:
    charge, voltage = tracker.charge, tracker.voltage
    sigma, offset_c = round(charge.sigma(SOC), 4), round(charge.values[OFFSET_C], 6)
    curve = [voltage.lifts_v, voltage.passes] if isinstance(voltage, TypicalVoltage) else []
    return {
        "charge": [[round(soc, 4), sigma, offset_c] for soc in tracker.socs],
        "capacity_ah": [capacity.ah for capacity in tracker.cells.capacities],
        "resistance_ohm": list(tracker.resistances.ohm),
        "filter": {
            "model": checksum,
            "values": list(charge.values),
            "covariance": [list(row) for row in charge.covariance],
            "lap": charge.lap and list(astuple(charge.lap)),
            "curve": [[round(value, 4) for value in column] for column in curve],
        },
    }


def load(tracker: Tracker, saved: Saved, checksum: int) -> None:
    """The filter and the curve are about one model, so under another only the plain figures are taken up."""
    charge, voltage, kept = tracker.charge, tracker.voltage, saved["filter"]
    tracker.resistances.restore(saved["resistance_ohm"])
    for capacity, capacity_ah in zip(tracker.cells.capacities, saved["capacity_ah"], strict=True):
        capacity.ah = capacity_ah
    if share := tracker.cells.usual_share():
        charge.take_capacity(share, charge.soc, charge.sigma(SOC))
    if not saved["charge"]:
        return
    if kept and kept["model"] == checksum:
        charge.values, charge.covariance = list(kept["values"]), [list(row) for row in kept["covariance"]]
        charge.lap = kept["lap"] and Lap(*kept["lap"])
        if isinstance(voltage, TypicalVoltage):
            voltage.lifts_v, voltage.passes = map(list, kept["curve"])
    else:
        soc, sigma, charge.values[OFFSET_C] = median_low(saved["charge"])
        charge.restart(SOC, soc, sigma)
