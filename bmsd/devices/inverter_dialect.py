"""The battery's state in an inverter's dialect. The layouts are in dbc/, one file for each."""

import math

from bmsd.bus.codec import Field, Values, read_dbc
from bmsd.bus.link import Frame
from bmsd.config.inverter import Inverter
from bmsd.core.control.battery import BatteryState
from bmsd.core.estimation.outliers.detector import CELL_HEALTH_WARNINGS
from bmsd.core.safety.protection import ABSENCES
from bmsd.core.types import BOTH
from bmsd.paths import SHIPPED

RAISED, CLEAR = 1, 2  # These are a two-bit flag's values. A 0 would not clear it.
ZERO_C_IN_K = 273.15

_HOT = {"over_temperature", "cell_overheated", "cell_self_heating", "temperature_runaway", "part_over_temperature"}
_COLD = {"under_temperature"}
_CONTACTOR = {"relay_welded", "relay_stuck_open", "current_while_open", "precharge_failed", "outputs_dropped"}
# Each flag, and the faults that raise it. Any other, such as stored_state_lost, raises the dialect's catch-all.
_COMMON = {
    "HighVoltage": {"cell_over_voltage", "cell_overcharged"},
    "LowVoltage": {"cell_under_voltage", "cell_too_deep"},
    "HighDischargeCurrent": {"discharge_over_current"},
    "HighChargeCurrent": {"charge_over_current", "charge_limit_ignored"},
}
_TWO_BIT = _COMMON | {
    "Hot": _HOT,
    "Cold": _COLD,
    "HotCharging": {"charge_over_temperature"},
    "ColdCharging": {"charge_under_temperature", "cold_charge_over_current"},
    "Contactor": _CONTACTOR,
    "ShortCircuit": {"low_isolation"},
    "Imbalance": {"balancer_stuck", "transfer_failed"},
}
_ONE_BIT = _COMMON | {"Hot": _HOT, "Cold": _COLD}
# These have no catch-all. Inverters take "Communication" for a failure inside the battery, and some for a critical one.
_ONE_BIT_WARNINGS = _COMMON | {
    "Hot": _HOT | _TWO_BIT["HotCharging"],
    "Cold": _COLD | _TWO_BIT["ColdCharging"],
    "Communication": set(ABSENCES),
}


class Dialect:
    """Encodes a `BatteryState` into one round of frames."""

    def __init__(self, settings: Inverter) -> None:
        self._settings = settings
        messages = dict(read_dbc(SHIPPED / "dbc" / f"{settings.dialect}.dbc"))
        self.heartbeat_id = messages.pop("Heartbeat").base_id
        self._messages = list(messages.values())
        self._is_like_pylontech = "Flags" in messages  # The others have two-bit "Alarms".
        self._sent_limit_v = math.inf
        self.out_of_range: list[str] = []  # The signals whose values did not fit, in the last round.

    def frames(self, state: BatteryState) -> list[Frame]:
        """A frame with an unknown value is left out, as is one that cannot hold its value: either would be believed."""
        values = self._limits(state) | self._measurements(state) | self._flags(state)
        self.out_of_range = [
            name
            for message in self._messages
            for name, field in message.fields.items()
            if not _fits(field, values.get(name))
        ]
        values |= dict.fromkeys(self.out_of_range)
        return [
            (message.base_id, message.encode(values))
            for message in self._messages
            if all(values.get(name) is not None for name in message.fields)
        ]

    def _limits(self, state: BatteryState) -> Values:
        settings, limit_v = self._settings, state.charge_limit_v
        if settings.dialect == "sma" and state.voltage_v:
            # It discharges to reach a limit under the pack's voltage, so the limit follows the pack down.
            if (state.current_a or 0.0) <= 0:  # A rebound is not the inverter's doing, so it may rise with that.
                self._sent_limit_v = math.inf
            limit_v = self._sent_limit_v = max(limit_v, min(self._sent_limit_v, math.ceil(10 * state.voltage_v) / 10))
        charge_a = math.floor(10 * state.charge_limit_a + 1e-6) / 10
        discharge_a = math.floor(10 * state.discharge_limit_a + 1e-6) / 10
        # SMA has no enable bits, so where it is spared an alarm, only a true zero stops it.
        min_a = 0.0 if settings.dialect == "sma" and state.one_way else settings.least_current_a
        return {
            "ChargeVoltageLimit": limit_v,
            "ChargeCurrentLimit": max(charge_a, min_a),
            "DischargeCurrentLimit": max(discharge_a, min_a),
            "DischargeVoltageLimit": settings.discharge_limit_v(state.discharge_limit_v),
            "ChargeAllowed": charge_a > 0,
            "DischargeAllowed": discharge_a > 0,
            "ChargeNow": state.needs_charge,
            "ChargeNowUrgently": state.needs_charge and "cell_under_voltage" in state.alarms,
            "FullChargeWanted": state.wants_full_charge,
        }

    def _measurements(self, state: BatteryState) -> Values:
        sign = 1 if self._settings.charging_is_positive else -1
        values: Values = {
            "Soc": state.soc_pct,
            "FineSoc": state.soc_pct,
            "Soh": 100 if state.soh_pct is None else state.soh_pct,  # The frame has no way to say "unknown".
            "Voltage": state.voltage_v,
            "Current": state.current_a and sign * state.current_a,
            "Maker": b"PYLON   " if self._is_like_pylontech else b"bmsd",
            "Signature": b"PN",
            "Type": 0,
            "Version": 1,
            "Capacity": state.capacity_ah,
            "Modules": state.packs_online,
            "ModulesBlockingCharge": state.packs_blocking_charge,
            "ModulesBlockingDischarge": state.packs_blocking_discharge,
            "ModulesOffline": state.packs_offline,
        }
        for name, (volts, pack, cell) in zip(("LowestCell", "HighestCell"), state.cells_v or (), strict=False):
            values |= {name: volts, f"{name}Name": f"P{pack}C{cell}".encode()}
        for name, (degrees, pack, sensor) in zip(("Coldest", "Hottest"), state.temperatures_c or (), strict=False):
            values |= {name: degrees + ZERO_C_IN_K, f"{name}Name": f"P{pack}T{sensor}".encode(), "Temperature": degrees}
        return values

    def _softened(self, state: BatteryState) -> set[str]:
        """The alarms that go as warnings, or the inverter would also stop the direction that is still allowed."""
        return {
            "sma": state.one_way,  # It stands by on any alarm.
            "pylontech": state.one_way.difference(*_ONE_BIT.values()),  # The catch-all says nothing of a direction.
        }.get(self._settings.dialect, set())

    def _flags(self, state: BatteryState) -> Values:
        softened = self._softened(state)
        # A cell's slow decline is for the owner. An inverter would show it for weeks, as a fault of some other kind.
        alarms, warnings = state.alarms - softened, (state.warnings | softened) - CELL_HEALTH_WARNINGS
        if self._is_like_pylontech:
            return _raised("Alarm", _ONE_BIT, alarms, "System") | _raised("Warning", _ONE_BIT_WARNINGS, warnings)
        flags = _raised("Alarm", _TWO_BIT, alarms, "Internal") | _raised("Warning", _TWO_BIT, warnings, "Internal")
        is_stopped = not state.packs_online or state.blocked == BOTH
        flags |= {"AlarmGeneral": is_stopped and bool(alarms), "WarningGeneral": bool(warnings)}
        return {name: RAISED if is_raised else CLEAR for name, is_raised in flags.items()}


def _raised(prefix: str, flags: dict[str, set[str]], names: set[str], catch_all: str | None = None) -> dict[str, bool]:
    raised = {prefix + flag: bool(names & causes) for flag, causes in flags.items()}
    if catch_all:
        raised[prefix + catch_all] = bool(names.difference(*flags.values()))
    return raised


def _fits(field: Field, value: float | bytes | None) -> bool:
    if value is None or isinstance(value, bytes):
        return True
    lowest, highest = field.span
    return lowest <= value <= highest
