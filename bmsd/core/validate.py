"""Turns readings into facts: values that can be believed, and findings about the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bmsd.config.pack import Pack
from bmsd.core.curves import extremes
from bmsd.core.leads import BleedCorrection, LooseWires
from bmsd.core.trimmed_mean import TrimmedMean
from bmsd.core.types import Findings, Readings

# Thermistors read at the ends of the scale when they are open or shorted.
PLAUSIBLE_C = (-50.0, 140.0)


@dataclass(slots=True)
class Signal:
    """Values of one kind, with their extremes worked out once for all the rules that watch them."""

    subject: str  # "cell {}"
    values: Sequence[float | None]
    low: float | None = field(init=False)
    high: float | None = field(init=False)

    def __post_init__(self) -> None:
        self.low, self.high = extremes(self.values)


@dataclass(slots=True)
class Facts:
    cell_v: Sequence[float | None] = ()
    unfiltered_v: Sequence[float | None] = ()
    current_a: float | None = None
    string_v: float | None = None  # the sum of the cells
    signals: dict[str, Signal] = field(default_factory=dict)
    findings: Findings = field(default_factory=dict)
    unknown: set[str] = field(default_factory=set)  # subjects with no usable value in this cycle

    def find(self, name: str, subject: str, value: float | None = None) -> None:
        self.findings.setdefault(name, {})[subject] = value


class Validator:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self.correction = BleedCorrection(pack)
        self._filters = (TrimmedMean(), TrimmedMean()) if pack.sensors.trimmed_mean else None
        self._wires = LooseWires(pack)

    def step(self, readings: Readings, elapsed_s: float) -> Facts:
        pack, sensors = self._pack, self._pack.sensors
        facts = Facts(findings={name: dict(subjects) for name, subjects in readings.findings.items()})

        def expect(subject: str, value: float | None) -> None:
            if value is None:
                facts.unknown.add(subject)
                if subject not in readings.unreachable:
                    facts.find("missing_reading", subject)

        def believable(
            subject: str, values: Sequence[float | None], low: float, high: float, optional: int | None = None
        ) -> list[float | None]:
            kept = [value if value is not None and low <= value <= high else None for value in values]
            for number, value in enumerate(values, 1) if optional or None in kept else ():
                if number == optional:
                    kept[number - 1] = None
                elif kept[number - 1] is None:
                    facts.unknown.add(name := subject.format(number))
                    expect(name, value)
                    if value is not None:
                        facts.find("implausible_reading", name, value)
            return kept

        declared = {
            "current": (sensors.current != "none", readings.current_a),
            "pack voltage": (sensors.pack_voltage, readings.pack_v),
            "load voltage": (sensors.load_voltage, readings.load_v),
            "isolation": (sensors.isolation, readings.isolation_ohm),
            "interlock": (sensors.interlock, readings.interlock_closed),
        }
        for subject, (is_declared, value) in declared.items():
            if is_declared:
                expect(subject, value)
        for relay in pack.relays.carrying if sensors.relay_feedback else ():
            expect(f"{relay} relay", readings.contacts_closed.get(relay))
        facts.current_a = readings.current_a if sensors.current != "none" else None

        # The air is only for people to look at. A log that has one temperature has the cells'.
        ambient = sensors.ambient if len(readings.temperature_c) > 1 else None
        temperature_c = believable("temperature {}", readings.temperature_c, *PLAUSIBLE_C, ambient)
        cell_v = believable("cell {}", readings.cell_v, pack.profile.plausible_min_v, pack.profile.plausible_max_v)
        cell_v = self.correction.step(cell_v, readings.bleed_pct, facts.current_a)
        for lower in self._wires.step(cell_v, self.correction.trusted, elapsed_s):
            facts.find("loose_sense_wire", f"cells {lower + 1} and {lower + 2}")
            facts.unknown.update((f"cell {lower + 1}", f"cell {lower + 2}"))
            cell_v[lower] = cell_v[lower + 1] = None
        facts.unfiltered_v = cell_v
        if self._filters:
            cell_v, temperature_c = self._filters[0].step(cell_v), self._filters[1].step(temperature_c)
        facts.cell_v = cell_v
        facts.string_v = None if None in cell_v else sum(filter(None, cell_v))

        if sensors.interlock and readings.interlock_closed is False:
            facts.find("interlock_open", "interlock")
        facts.signals = {
            "cell_v": Signal("cell {}", cell_v),
            "temperature_c": Signal("temperature {}", temperature_c),
            "late_s": Signal("cycle", [readings.late_s]),
        }
        if sensors.current != "none":
            facts.signals["current_a"] = Signal("current", [facts.current_a])
        self._compare_with_cells(readings, facts)
        return facts

    def _compare_with_cells(self, readings: Readings, facts: Facts) -> None:
        sensors, string_v = self._pack.sensors, facts.string_v
        pack_v, isolation_ohm = readings.pack_v, readings.isolation_ohm
        if sensors.pack_voltage:
            error_v = None if pack_v is None or string_v is None else abs(pack_v - string_v)
            facts.signals["sum_error_v"] = Signal("pack voltage", [error_v])
        if sensors.isolation:
            ohm_per_v = None if isolation_ohm is None or string_v is None else isolation_ohm / max(string_v, 1)
            facts.signals["isolation_ohm_per_v"] = Signal("isolation", [ohm_per_v])
