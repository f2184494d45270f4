"""One pack's way from readings to relays. Each cycle calls `protect`, then `switch`."""

import math
from collections.abc import Iterable, Mapping

from bmsd.config.hardware import RELAYS
from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.safety import actuators
from bmsd.core.safety.actuators import Equipment
from bmsd.core.safety.contactors import Contactors
from bmsd.core.safety.gate import gate_outputs
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.protection import Protection
from bmsd.core.safety.slow_diagnostics import SlowDiagnostics
from bmsd.core.safety.validation import Validator, without_nans
from bmsd.core.types import CURRENT, NEITHER, Event, Finding, Readings, Subject


class PackSafety:
    def __init__(self, pack: Pack, poll: Poll, drives_relays: bool) -> None:
        """`drives_relays` is False for recorded data and for a pack with no relays."""
        self._pack, self._drives_relays = pack, drives_relays
        self.validator = Validator(pack)
        self.protection = Protection(pack, poll)
        self.contactors = Contactors(pack)
        self._slow_diagnostics = SlowDiagnostics(pack)
        self._last_closed_s = -math.inf  # when any relay last was
        self.granted = NEITHER  # what protection allows, less what is withheld
        self.outputs: frozenset[str] = frozenset()  # as last commanded

    def configure(self, pack: Pack, poll: Poll) -> None:
        """New limits, delays or a new period, for the same cells and wiring."""
        self._pack = pack
        self.validator.configure(pack)
        self.protection.configure(pack, poll)

    def evidence(self) -> dict[str, list[int]]:
        """Signs of damage that have not latched yet, but that a restart must not forget. Empty if there are none."""
        evidence = {
            "flat_cells": self.validator.deep_discharge.flat_cells,
            "hot_probes": sorted(probe.number for probe in self.validator.probes.burned if probe.number),
        }
        return {kind: numbers for kind, numbers in evidence.items() if numbers}

    def restore_evidence(self, evidence: Mapping[str, Iterable[int]]) -> None:
        """Take up what `evidence` returned in an earlier run."""
        self.validator.deep_discharge.restore(
            cell for cell in evidence.get("flat_cells", ()) if 1 <= cell <= self._pack.cells
        )
        self.validator.probes.burned |= {Subject("temperature", number) for number in evidence.get("hot_probes", ())}

    def protect(
        self, readings: Readings, equipment: Equipment, elapsed_s: float, now_s: float
    ) -> tuple[Measurements, list[Event]]:
        """Gather the evidence, and run the fault table on it."""
        pack, readings = self._pack, without_nans(readings)
        offset_findings = self._learn_current_offset(readings, now_s) if self._drives_relays else []
        measured, findings = self.validator.step(readings, elapsed_s)
        findings += offset_findings
        if self.validator.current_offset.is_learning:
            measured.unknown |= {CURRENT}  # That keeps the relays open for the few samples that it takes.
        findings += self._slow_diagnostics.check(pack, readings, measured, elapsed_s, now_s)
        findings += actuators.check_equipment(pack, measured, equipment)
        if self._drives_relays:
            findings += self._check_outputs(readings, measured, equipment, now_s)
        return measured, self.protection.step(measured, findings, now_s)

    def switch(self, measured: Measurements, withheld: Iterable[str], wants_fan: bool, now_s: float) -> frozenset[str]:
        """The outputs to command. An operator, the balancer or another pack may withhold a direction, never add one."""
        protection, relays = self.protection, self._pack.relays
        withheld = frozenset(withheld)
        self.granted = protection.allowed - withheld
        wanted = self.contactors.step(self._pack, protection, withheld, measured, now_s)
        if wants_fan:
            wanted |= {"fan"}
        if protection.faults:
            wanted |= {"alarm"}
        is_one_way_main = protection.allows_one_way and relays.wiring == "main"
        self.outputs = gate_outputs(wanted, self.granted, protection.faults, is_one_way_main, relays.common_port)
        return self.outputs

    def _learn_current_offset(self, readings: Readings, now_s: float) -> list[Finding]:
        pack = self._pack
        is_seen_closed = pack.sensors.relay_feedback and any(readings.contacts_closed.values())
        if is_seen_closed or not self.outputs.isdisjoint(RELAYS):
            self._last_closed_s = now_s
        is_open = now_s - self._last_closed_s > pack.delays.current_stop_s
        if pack.sensors.current == "none" or CURRENT in readings.repeated:
            return []
        return self.validator.current_offset.learn(pack, readings.current_a, is_open)

    def _check_outputs(
        self, readings: Readings, measured: Measurements, equipment: Equipment, now_s: float
    ) -> list[Finding]:
        pack, commanded = self._pack, self.outputs
        return [
            *actuators.check_contacts(pack, readings, commanded),
            *actuators.check_stray_current(pack, readings.current_a, commanded),
            *actuators.check_load_side(pack, readings, measured, commanded),
            *actuators.check_bleed(readings, equipment),
            *self.contactors.check(pack, readings, measured, now_s),
        ]
