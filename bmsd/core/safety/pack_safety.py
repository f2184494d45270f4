"""One pack's safety cycle, from readings to relay commands. Each cycle calls `protect`, and then `switch`."""

import math
from collections.abc import Iterable, Mapping

from bmsd.config.hardware import RELAYS
from bmsd.config.live import LiveConfig
from bmsd.core.safety import actuators
from bmsd.core.safety.actuators import Equipment
from bmsd.core.safety.contactors import Contactors
from bmsd.core.safety.current import CurrentOffset
from bmsd.core.safety.gate import gate_outputs
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.protection import Protection
from bmsd.core.safety.slow_diagnostics import SlowDiagnostics
from bmsd.core.safety.validation import Validator, without_nans
from bmsd.core.types import CURRENT, NEITHER, Directions, Event, Finding, Readings, Subject


class PackSafety:
    """One pack's validation, faults and contactors."""

    def __init__(self, live: LiveConfig, drives_relays: bool) -> None:
        """`drives_relays` is False for recorded data and for a pack with no relays."""
        self._live, self._drives_relays = live, drives_relays
        self.validator = Validator(live)
        self.protection = Protection(live)
        self.contactors = Contactors(live.pack, self.protection)
        self._slow_diagnostics = SlowDiagnostics(live.pack)
        self._last_closed_s = -math.inf  # The last time at which any relay was closed.
        self.granted = NEITHER  # The directions that protection allows and no permit withholds.
        self.outputs: frozenset[str] = frozenset()  # The outputs that were last commanded on.

    def evidence(self) -> dict[str, list[int]]:
        """Signs of damage that have not latched yet, but that a restart must not forget. Empty if there are none."""
        evidence = {
            "flat_cells": self.validator.deep_discharge.flat_cells,
            "hot_probes": sorted(probe.number for probe in self.validator.probes.failed_hot if probe.number),
        }
        return {kind: numbers for kind, numbers in evidence.items() if numbers}

    def restore_evidence(self, evidence: Mapping[str, Iterable[int]]) -> None:
        """Take up what `evidence` returned in an earlier run."""
        cells = range(1, self._live.pack.all_cells + 1)
        self.validator.deep_discharge.restore(cell for cell in evidence.get("flat_cells", ()) if cell in cells)
        self.validator.probes.failed_hot |= {
            Subject("temperature", number) for number in evidence.get("hot_probes", ())
        }

    def protect(
        self, readings: Readings, equipment: Equipment, elapsed_s: float, now_s: float
    ) -> tuple[Measurements, list[Event]]:
        """Validates the readings, collects every check's findings, and runs the alarm table on them."""
        pack, readings = self._live.pack, without_nans(readings)
        offset_findings = self._learn_current_offset(readings, now_s) if self._drives_relays else []
        measured, findings = self.validator.step(readings, elapsed_s)
        findings += offset_findings
        if self.validator.current_offset.is_learning:
            measured.unknown |= {CURRENT}  # This keeps the relays open for the few samples that learning takes.
        findings += self._slow_diagnostics.check(pack, readings, measured, elapsed_s, now_s)
        findings += actuators.check_equipment(pack, measured, equipment)
        if self._drives_relays:
            findings += actuators.check_contacts(pack, readings, self.outputs)
            findings += actuators.check_stray_current(pack, readings.current_a, self.outputs)
            findings += actuators.check_load_side(pack, readings, measured, self.outputs)
            findings += actuators.check_bleed(readings, equipment)
            findings += self.contactors.check(pack, readings, measured, now_s)
        return measured, self.protection.step(measured, findings, now_s)

    def switch(
        self,
        measured: Measurements,
        withheld: Iterable[str],
        wants_fan: bool,
        now_s: float,
        zero_limit: Directions = NEITHER,
        wants_alarm: bool = False,
    ) -> frozenset[str]:
        """Returns the outputs to command.

        The permits can only take directions away: `withheld` by opening relays, and `zero_limit` by current limits.
        """
        protection, relays = self.protection, self._live.pack.relays
        withheld = frozenset(withheld)
        self.granted = protection.allowed - withheld
        wanted = self.contactors.step(self._live.pack, withheld, measured, now_s)
        if wants_fan:
            wanted |= {"fan"}
        if relays.wiring == "main":
            wanted -= zero_limit  # With this wiring these outputs are enable signals, which agree with the limits.
        if protection.faults or wants_alarm:
            wanted |= {"alarm"}
        is_one_way_main = protection.allows_one_way and relays.wiring == "main"
        self.outputs = gate_outputs(wanted, self.granted, protection.faults, is_one_way_main, relays.common_port)
        return self.outputs

    def _learn_current_offset(self, readings: Readings, now_s: float) -> list[Finding]:
        pack = self._live.pack
        if abs(self.validator.current_offset.offset_a) > pack.max_offset_a:  # A reload has lowered that limit.
            self.validator.current_offset = CurrentOffset()
        is_seen_closed = pack.sensors.relay_feedback and any(readings.contacts_closed.values())
        if is_seen_closed or not self.outputs.isdisjoint(RELAYS):
            self._last_closed_s = now_s
        is_open = now_s - self._last_closed_s > pack.delays.current_stop_s
        if pack.sensors.current == "none" or CURRENT in readings.repeated:
            return []
        return self.validator.current_offset.learn(pack, readings.current_a, is_open)
