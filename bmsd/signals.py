"""The table of signals: each figure of a pack, declared once.

The status JSON, the Prometheus metrics and Home Assistant's entities are all made from it.
Its names, metrics and entity keys are promises to users, so add rows but never rename one.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:  # `bmsd serve` reads this table, and has no use for the core.
    from bmsd.core.controller import PackState


class Entity(NamedTuple):
    """How Home Assistant shows a signal."""

    key: str  # It ends the entity's unique ID.
    title: str
    digits: int = 0
    kind: str = ""  # Empty, or one of "diagnostic", "lifetime", "energy" and "rare", which starts disabled.


class Signal(NamedTuple):
    """One figure of a pack."""

    name: str  # Its key in the JSON.
    unit: str | None  # None is a flag, which is true or false.
    meaning: str
    read: "Callable[[PackState], Any]"  # It gives None while the figure is unknown.
    digits: int | None = None
    metric: str | None = None  # Its name in Prometheus, after `bmsd_pack_`.
    entity: Entity | None = None

    def value(self, state: "PackState") -> Any:
        value = self.read(state)
        return value if value is None or self.digits is None else round(value, self.digits)


# fmt: off
SIGNALS = [
    Signal("charge_allowed", None, "Whether it may charge", lambda s: "charge" in s.allowed,
           None, "charge_allowed", Entity("charge_allowed", "Charge allowed")),
    Signal("discharge_allowed", None, "Whether it may discharge", lambda s: "discharge" in s.allowed,
           None, "discharge_allowed", Entity("discharge_allowed", "Discharge allowed")),
    Signal("fan", None, "Whether the fan is on", lambda s: "fan" in s.decision.outputs, None, "fan_on"),
    Signal("alarm", None, "Whether the alarm is on", lambda s: "alarm" in s.decision.outputs, None, "alarm_on"),
    Signal("voltage_v", "V", "The sum of the cells in series", lambda s: s.decision.string_v,
           3, "voltage_volts", Entity("voltage", "Voltage", 2)),
    Signal("current_a", "A", "The current, positive when charging", lambda s: s.decision.current_a,
           4, "current_amperes", Entity("current", "Current", 2)),
    Signal("power_w", "W", "The power, positive when charging", lambda s: s.power_w, 2, None, Entity("power", "Power")),
    Signal("load_voltage_v", "V", "The voltage on the load side of the relays",
           lambda s: s.readings.load_v if s.pack.sensors.load_voltage else None,
           None, "load_voltage_volts", Entity("load_voltage", "Load voltage", 2, "rare")),
    Signal("isolation_ohm", "Ω", "The isolation resistance",
           lambda s: s.readings.isolation_ohm if s.pack.sensors.isolation else None,
           None, "isolation_ohms", Entity("isolation", "Isolation", 0, "rare")),
    Signal("lowest_cell_v", "V", "The lowest cell", lambda s: s.cell_extremes_v[0],
           4, None, Entity("lowest_cell", "Lowest cell", 3)),
    Signal("highest_cell_v", "V", "The highest cell", lambda s: s.cell_extremes_v[1],
           4, None, Entity("highest_cell", "Highest cell", 3)),
    Signal("spread_mv", "mV", "The highest cell minus the lowest", lambda s: s.spread_mv,
           1, "cell_spread_volts", Entity("cell_spread", "Cell spread")),
    Signal("lowest_temperature_c", "°C", "The coldest cell", lambda s: s.temperature_extremes_c[0],
           2, None, Entity("lowest_temperature", "Lowest temperature", 1)),
    Signal("highest_temperature_c", "°C", "The hottest cell", lambda s: s.temperature_extremes_c[1],
           2, None, Entity("highest_temperature", "Highest temperature", 1)),
    Signal("ambient_c", "°C", "The air's temperature",
           lambda s: s.readings.temperature_c[s.pack.sensors.ambient - 1] if s.pack.sensors.ambient else None,
           None, "ambient_celsius", Entity("ambient", "Ambient temperature", 1, "rare")),
    Signal("soc_pct", "%", "The state of charge", lambda s: s.decision.estimate.soc_pct,
           2, "soc_ratio", Entity("soc", "State of charge")),
    Signal("device_soc_pct", "%",
           "The state of charge that the pack's own BMS claims. A Pylontech's or a Daly's is also `soc_pct`; "
           "bmsd acts on no other",
           lambda s: s.readings.device_soc_pct, 1, "device_soc_ratio"),
    Signal("soc_uncertainty_pct", "%", "Two standard deviations of the state of charge",
           lambda s: s.decision.estimate.soc_uncertainty_pct, 2, "soc_uncertainty_ratio"),
    Signal("full_charge_due", None, "Whether only a full charge can make the state of charge certain again",
           lambda s: s.decision.estimate.full_charge_due,
           None, "full_charge_due", Entity("full_charge_due", "Full charge due", kind="diagnostic")),
    Signal("remaining_wh", "Wh", "The energy that is left", lambda s: s.decision.estimate.remaining_wh,
           3, "remaining_energy_joules", Entity("remaining_energy", "Remaining energy")),
    Signal("current_offset_a", "A", "What the current sensor reads at rest", lambda s: s.estimator.current_offset_a, 3),
    Signal("soh_pct", "%", "The worst cell's state of health", lambda s: s.soh_pct,
           1, "soh_ratio", Entity("soh", "State of health", 0, "diagnostic")),
    Signal("capacity_ah", "Ah", "The config's capacity", lambda s: s.pack.capacity_ah, None, "rated_capacity_coulombs"),
    Signal("measured_capacity_ah", "Ah", "The worst cell's capacity",
           lambda s: None if s.pack.hides_cells else s.estimator.measured_capacity_ah, 4, "measured_capacity_coulombs"),
    Signal("cycles", "", "Equivalent full cycles", lambda s: s.estimator.counter.discharged_ah / s.pack.capacity_ah,
           2, None, Entity("cycles", "Cycles", 1, "lifetime")),
    Signal("charged_ah", "Ah", "The lifetime charge in", lambda s: s.estimator.counter.charged_ah,
           3, "charged_coulombs_total", Entity("charged", "Charged", 1, "lifetime")),
    Signal("discharged_ah", "Ah", "The lifetime charge out", lambda s: s.estimator.counter.discharged_ah,
           3, "discharged_coulombs_total", Entity("discharged", "Discharged", 1, "lifetime")),
    Signal("charged_wh", "Wh", "The lifetime energy in", lambda s: s.estimator.energy.charged_wh,
           3, "charged_joules_total", Entity("charged_energy", "Energy charged", 0, "energy")),
    Signal("discharged_wh", "Wh", "The lifetime energy out", lambda s: s.estimator.energy.discharged_wh,
           3, "discharged_joules_total", Entity("discharged_energy", "Energy discharged", 0, "energy")),
    Signal("charge_limit_a", "A", "The charge current limit (CCL)", lambda s: s.decision.limits.charge_a,
           3, "charge_limit_amperes", Entity("charge_limit", "Charge limit", 1)),
    Signal("discharge_limit_a", "A", "The discharge current limit (DCL)", lambda s: s.decision.limits.discharge_a,
           3, "discharge_limit_amperes", Entity("discharge_limit", "Discharge limit", 1)),
    Signal("charge_limit_w", "W", "The charge power limit", lambda s: s.decision.limits.charge_w,
           1, "charge_limit_watts"),
    Signal("discharge_limit_w", "W", "The discharge power limit", lambda s: s.decision.limits.discharge_w,
           1, "discharge_limit_watts"),
    Signal("charge_limit_v", "V", "The charge voltage limit (CVL)", lambda s: s.decision.limits.charge_v,
           3, "charge_limit_volts"),
    Signal("discharge_limit_v", "V", "The discharge voltage limit", lambda s: s.decision.limits.discharge_v,
           3, "discharge_limit_volts"),
]
# fmt: on
BY_NAME = {signal.name: signal for signal in SIGNALS}
