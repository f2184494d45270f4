"""The cells' and the probes' part of a pack's status."""

from statistics import median
from typing import Any

from bmsd.client import Json
from bmsd.config.pack import Pack
from bmsd.core.controller import Controller
from bmsd.core.estimation.estimator import Estimator
from bmsd.core.estimation.outliers.document import figures_of_cell, summary_of_cells
from bmsd.core.types import Decision, Readings
from bmsd.daemon.places import Place, places_in

REMARKED_GAP_PCT = 5.0


def cell_status(readings: Readings, decision: Decision, controller: Controller) -> Json:
    pack, diagnosis = controller.pack, controller.estimation.outliers.diagnosis
    places = controller.control.live.derived(places_in)
    applied = [entry for entry in pack.calibration if entry.is_for(readings.serials)]
    calibration = {entry.cell: {"gain": entry.gain, "offset_mv": entry.offset_mv} for entry in applied}
    balancing = set(decision.balancing)
    applied_pct = readings.bleed_pct or [0] * pack.all_cells
    healths = _cell_healths(controller.estimator)
    if pack.hides_cells:
        healths = [dict.fromkeys(health) for health in healths]
    roles = _temperature_roles(pack)
    probes = zip(readings.temperature_c, roles, places.probes, strict=True)
    return {
        "soc_note": _soc_note(decision.estimate.soc_pct, [health["soc_pct"] for health in healths]),
        "learned": _learned(controller.estimator),
        "cells": [
            {"cell": number, "voltage_v": _rounded(value, 4), "balancing": number in balancing, "bleed_pct": level_pct}
            | healths[number - 1]
            | figures_of_cell(diagnosis, number - 1)
            | calibration.get(number, {"gain": 1, "offset_mv": 0})
            | {"serial": readings.serials.get(number), "bleed_a": readings.bleed_a.get(number - 1)}
            | _place(places.cells[number - 1])
            for number, (value, level_pct) in enumerate(zip(decision.cell_v, applied_pct, strict=True), 1)
        ],
        "reports_cells": not pack.hides_cells,
        "cell_health": summary_of_cells(diagnosis),
        "temperatures_c": [c for number, c in enumerate(readings.temperature_c, 1) if number != pack.sensors.ambient],
        "temperature_roles": roles,
        "probes": [
            {"probe": number, "temperature_c": value_c, "role": role} | _place(place)
            for number, (value_c, role, place) in enumerate(probes, 1)
        ],
    }


def _soc_note(soc_pct: float | None, cells_pct: list[Any]) -> str | None:
    """A pack is full when its fullest cell is, and empty when its emptiest is. So its charge is no mean of theirs."""
    if soc_pct is None or None in cells_pct or abs(soc_pct - median(cells_pct)) < REMARKED_GAP_PCT:
        return None
    extreme_pct, end = (max(cells_pct), "full") if soc_pct > median(cells_pct) else (min(cells_pct), "empty")
    if abs(extreme_pct - median(cells_pct)) < REMARKED_GAP_PCT / 2:
        return None  # The cells agree, so the pack's figure is its own BMS's.
    cell = f"Cell {cells_pct.index(extreme_pct) + 1} is at {extreme_pct:.0f} %"
    return f"Most cells are near {median(cells_pct):.0f} %. {cell}, and the pack is {end} when it is"


def _place(place: Place) -> Json:
    return {"board": place.board, "position": place.position, "place": place.text}


def _temperature_roles(pack: Pack) -> list[str]:
    """What each sensor is on, from sensor 1. `temperatures_c` has the same order, without the ambient sensor."""
    roles: dict[int, str] = {probe.temperature: probe.role for probe in pack.sensors.probes}
    if pack.sensors.ambient:
        roles[pack.sensors.ambient] = "ambient"
    return [roles.get(number, "cell") for number in range(1, pack.temperatures + 1)]


def _learned(estimator: Estimator) -> Json:
    """What the pack's own life has taught, beside the figures of each cell."""
    tracker = estimator.tracker
    is_measured = tracker.cells.median_fraction() is not None
    return {
        "current_offset_uncertainty_a": _rounded(estimator.current_offset_uncertainty_a, 4),
        "usual_capacity_ah": round(tracker.median_ah, 3) if is_measured else None,
        "resistance_factor": _rounded(tracker.resistances.median_factor, 2),
        "curve": [{"soc_pct": round(100 * soc), "ocv_v": round(v, 4)} for soc, v in tracker.voltage.own_curve()],
    }


def _cell_healths(estimator: Estimator) -> list[Json]:
    tracker = estimator.tracker
    return [
        {
            "soc_pct": round(100 * max(0.0, min(1.0, soc)), 2) if estimator.is_started else None,
            "resistance_mohm": _rounded(ohm and 1000 * ohm, 3),
            "soh_pct": _rounded(tracker.resistances.soh_pct(ohm), 1),
            "measured_capacity_ah": _rounded(capacity.ah, 4),
        }
        for soc, capacity, ohm in zip(tracker.socs, tracker.cells.capacities, tracker.resistances.ohm, strict=True)
    ]


def _rounded(value: float | None, digits: int) -> float | None:
    return None if value is None else round(value, digits)
