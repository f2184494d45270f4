"""Validates the readings: the values that can be believed become `Measurements`, and the rest become findings."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from statistics import median

from bmsd.config.live import LiveConfig
from bmsd.core.safety.bleed_correction import BleedCorrection
from bmsd.core.safety.current import CurrentOffset, SurgeLimit, cold_charge_a
from bmsd.core.safety.deep_discharge import DeepDischarge
from bmsd.core.safety.measurements import (
    Measurements,
    Quantity,
    Rejects,
    Values,
    pack_v_of,
    quantity_of,
    sift,
    single,
    string_sums_v,
)
from bmsd.core.safety.open_wire import OpenWires
from bmsd.core.safety.probes import Probes
from bmsd.core.safety.trimmed_mean import TrimmedMean
from bmsd.core.types import (
    CURRENT,
    CYCLE,
    INTERLOCK,
    ISOLATION,
    LOAD_VOLTAGE,
    PACK_VOLTAGE,
    Finding,
    Readings,
    Subject,
    as_subject,
    numbered,
    relay_subject,
)


class Validator:
    """Checks that each reading is present and plausible, corrects it, and makes the quantities that faults watch."""

    def __init__(self, live: LiveConfig) -> None:
        self._live, pack = live, live.pack
        self._plausible_v = pack.profile.plausible_min_v, pack.profile.plausible_max_v
        self.correction = BleedCorrection(pack)
        self.current_offset = CurrentOffset()
        self.probes = Probes(live)
        self.deep_discharge = DeepDischarge()
        self._wires = OpenWires(pack)
        self._cell_filter, self._temperature_filter = TrimmedMean(), TrimmedMean()
        self._inflow, self._outflow = SurgeLimit(), SurgeLimit()
        self._last_pack_v: float | None = None

    def step(self, readings: Readings, elapsed_s: float) -> tuple[Measurements, list[Finding]]:
        pack, sensors = self._live.pack, self._live.pack.sensors
        cells = readings.cell_subjects or numbered("cell", len(readings.cell_v))
        reading_a = None if sensors.current == "none" else readings.current_a
        current_a = None if reading_a is None else reading_a - self.current_offset.offset_a

        temperature_c, part_excess, bad_probes, tolerated_probes = self.probes.step(readings.temperature_c, elapsed_s)
        uncorrected_v, bad_cells = sift(cells, readings.cell_v, self._plausible_v)
        rejects = self._silent_sensors(readings) | bad_probes | bad_cells
        unknown = set(rejects)
        findings = _reported_by_drivers(readings) + _explain(rejects, tolerated_probes, readings)

        cell_v = self.correction.step(uncorrected_v, readings.bleed_pct, current_a)
        # An open wire can push a reading out of the plausible range, so these two checks need the rejected ones too.
        sensed_v = _with_rejects(cell_v, bad_cells)
        is_steady = self.correction.load_steps.is_steady
        for lower in self._wires.step(sensed_v, self.correction.trusted, elapsed_s, is_steady):
            findings.append(Finding("loose_sense_wire", Subject("sense wire", lower + 1)))
            unknown.update(cells[lower : lower + 2])
            cell_v[lower : lower + 2] = sensed_v[lower : lower + 2] = None, None

        unfiltered_v = cell_v
        if sensors.trimmed_mean:
            cell_v = self._cell_filter.step(cell_v)
            temperature_c = self._temperature_filter.step(temperature_c)
        if sensors.interlock and readings.interlock_closed is False:
            findings.append(Finding("interlock_open", INTERLOCK))

        string_v = pack_v_of(cell_v, pack.strings)
        voltages = quantity_of(cells, cell_v)
        temperatures = quantity_of(numbered("temperature", len(temperature_c)), temperature_c)
        quantities = {
            "cell_v": voltages,
            "deep_discharge_v": self.deep_discharge.step(pack, sensed_v, voltages, elapsed_s),
            "temperature_c": temperatures,
            "confirmed_temperature_c": _without(temperatures, self.probes.glitching),
            "late_s": single(CYCLE, readings.late_s),
        }
        if part_excess:
            quantities["part_excess_c"] = part_excess
        if reading_a is not None and current_a is not None:
            quantities |= self._current_quantities(reading_a, current_a, temperatures.low, elapsed_s)
        if sensors.pack_voltage:
            error_v = self._sum_error_v(readings.pack_v, unfiltered_v, uncorrected_v)
            quantities["sum_error_v"] = single(PACK_VOLTAGE, error_v)
        if pack.strings > 1:
            quantities["string_error_v"] = _string_errors_v(string_sums_v(cell_v, pack.strings))
        if sensors.isolation:
            quantities["isolation_ohm_per_v"] = single(ISOLATION, _ohm_per_v(readings.isolation_ohm, string_v))
        values = voltages, temperatures, unfiltered_v, current_a, string_v
        return Measurements(*values, quantities, unknown, readings.repeated), findings

    def _silent_sensors(self, readings: Readings) -> Rejects:
        """The declared sensors that have no reading. The cells and the temperatures are checked apart."""
        sensors = self._live.pack.sensors
        expected = [
            (CURRENT, sensors.current != "none", readings.current_a),
            (PACK_VOLTAGE, sensors.pack_voltage, readings.pack_v),
            (LOAD_VOLTAGE, sensors.load_voltage, readings.load_v),
            (ISOLATION, sensors.isolation, readings.isolation_ohm),
            (INTERLOCK, sensors.interlock, readings.interlock_closed),
        ]
        if sensors.relay_feedback:
            for relay in self._live.pack.relays.contactors:
                expected.append((relay_subject(relay), True, readings.contacts_closed.get(relay)))
        return {subject: None for subject, is_declared, value in expected if is_declared and value is None}

    def _sum_error_v(self, pack_v: float | None, cell_v: Values, uncorrected_cell_v: Values) -> float | None:
        """How far the pack's voltage is from the sum of the cells, less what a load step can explain.

        The cells may be a sample behind the pack's voltage, so during load steps its last change is allowed for.
        A load step can also spoil the bleed correction, so the sum without that correction may agree instead.
        """
        last_v, self._last_pack_v = self._last_pack_v, pack_v
        string_v = pack_v_of(cell_v, self._live.pack.strings)
        uncorrected_v = pack_v_of(uncorrected_cell_v, self._live.pack.strings)
        if pack_v is None or string_v is None or uncorrected_v is None:
            return None
        skew_v = 0.0 if last_v is None or self.correction.load_steps.is_steady else abs(pack_v - last_v)
        error_v = min(abs(pack_v - string_v), abs(pack_v - uncorrected_v))
        return max(error_v - skew_v, 0.0)

    def _current_quantities(
        self, reading_a: float, current_a: float, coldest_c: float | None, elapsed_s: float
    ) -> dict[str, Quantity]:
        pack, limits = self._live.pack, self._live.pack.limits
        # A learned offset never makes an over-current look smaller.
        worse_a = reading_a if abs(reading_a) > abs(current_a) else current_a
        in_a: float | None = worse_a
        out_a: float | None = worse_a
        if limits.charge_surge_a:
            in_a = self._inflow.step(worse_a, limits.charge_max_a, limits.charge_surge_a, limits.surge_s, elapsed_s)
        if limits.discharge_surge_a:
            curve = limits.discharge_max_a, limits.discharge_surge_a, limits.surge_s
            drawn_a = self._outflow.step(-worse_a, *curve, elapsed_s)
            out_a = None if drawn_a is None else -drawn_a
        quantities = {"inflow_a": single(CURRENT, in_a), "outflow_a": single(CURRENT, out_a)}
        if current_a > 0 and coldest_c is not None:
            bearable_a = cold_charge_a(pack, coldest_c) + pack.deadband_a
            quantities["cold_charge_pct"] = single(CURRENT, 100 * current_a / bearable_a)
        return quantities


def without_nans(readings: Readings) -> Readings:
    """NaN never exceeds a limit, so it is made a missing reading. `sift` does that for the cells."""
    values = readings.current_a, readings.pack_v, readings.load_v, readings.isolation_ohm
    if not math.isnan(sum(filter(None, values))):
        return readings
    current_a, pack_v, load_v, isolation_ohm = (None if math.isnan(value or 0) else value for value in values)
    return replace(readings, current_a=current_a, pack_v=pack_v, load_v=load_v, isolation_ohm=isolation_ohm)


def _reported_by_drivers(readings: Readings) -> list[Finding]:
    findings = []
    for name, subjects in readings.findings.items():
        findings += [Finding(name, as_subject(subject), value) for subject, value in subjects.items()]
    return findings


def _explain(rejects: Rejects, tolerated: Sequence[Subject], readings: Readings) -> list[Finding]:
    """A finding for each reading that is lacking, unless its whole node is lost, which the driver has reported."""
    if not rejects and not tolerated:
        return []
    unreachable = set(map(as_subject, readings.unreachable))
    findings = [Finding("probe_failed", probe) for probe in tolerated if probe not in unreachable]
    for subject, value in rejects.items():
        if value is not None:
            findings.append(Finding("implausible_reading", subject, value))
        elif subject not in unreachable:
            findings.append(Finding("missing_reading", subject))
    return findings


def _with_rejects(cell_v: Values, rejects: Rejects) -> Values:
    """Puts each implausible reading back in its place. NaN is no reading, so it stays out."""
    sensed_v = list(cell_v)
    for cell, value_v in rejects.items():
        if cell.number and value_v is not None and math.isfinite(value_v):
            sensed_v[cell.number - 1] = value_v
    return sensed_v


def _without(quantity: Quantity, left_out: Collection[Subject]) -> Quantity:
    if not left_out:
        return quantity
    values = [None if each in left_out else quantity.values[index] for index, each in enumerate(quantity.subjects)]
    return quantity_of(quantity.subjects, values)


def _string_errors_v(sums_v: list[float]) -> Quantity:
    """Strings in parallel share their terminals, so each must add up to what the others do."""
    errors_v = [abs(sum_v - median(sums_v[:index] + sums_v[index + 1 :])) for index, sum_v in enumerate(sums_v)]
    return quantity_of(numbered("string", len(errors_v)), errors_v)


def _ohm_per_v(isolation_ohm: float | None, string_v: float | None) -> float | None:
    return None if isolation_ohm is None or string_v is None else isolation_ohm / max(string_v, 1)
