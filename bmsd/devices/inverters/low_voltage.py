"""The dialects of 48 V inverters: pylontech, victron and sma. Each sends all of its frames in every round.

A round goes once a second, with 20 ms between frames. Like a real Pylontech, bmsd sends some frames with fewer than 8
bytes, unless `pad_frames` is set. The frames hold up to 327.67 V, 3,276.7 A and 65,535 Ah.

- `pylontech` asks for a charge under 3 % or after an under-voltage trip. It sets bits 4 and 5 of 0x35C together, since
  inverters differ in which they heed. It asks for a full charge when that is due, or after 30 days of running under 97
  %. A bought battery's "charge now" is passed on even with its enable bits clear, though the limit then stays zero.
  That is withheld while a trip, a fault or a hold stops its charge, or that of a pack which cannot be disconnected.
- `victron` leaves out the frames of the lowest and highest cell while a pack reports no single cells.
- SMA would discharge to reach a lower voltage limit, so its limit follows the pack down to float. It drops a discharge
  voltage limit outside 41 to 48 V. A pack that is empty above 48 V is therefore sent 48 V, and one that is empty under
  41 V is refused. Its input capacitors have 48 mF.

Checked against captures: the `pylontech` frames match real packs' byte for byte (OpenDTU-OnBattery pull request 1213,
and setfirelabs.com). No capture had an alarm raised.
From documents only: Pylontech's flags, from its V1.2, and all of `victron` and `sma`, from the SMA and MG documents. No
document by Victron was available.
"""

import math
from collections.abc import Iterable

from bmsd.bus.codec import Values
from bmsd.bus.link import Frame
from bmsd.config.inverter import HIGH_VOLTAGE_ADVICE
from bmsd.core.control.battery import BatteryState
from bmsd.core.safety.protection import ABSENCES
from bmsd.core.types import BOTH
from bmsd.devices.inverters.dialect import Dialect
from bmsd.devices.inverters.flags import (
    CHARGE_TEMPERATURE,
    CONTACTOR,
    TEMPERATURE,
    VOLTAGE_AND_CURRENT,
    raised,
    warnings_to_send,
)

RAISED, CLEAR = 1, 2  # These are a two-bit flag's values. A 0 would not clear it.
ZERO_C_IN_K = 273.15

_ONE_BIT = VOLTAGE_AND_CURRENT | TEMPERATURE
# These have no catch-all. Inverters take "Communication" for a failure inside the battery, and some for a critical one.
_ONE_BIT_WARNINGS = VOLTAGE_AND_CURRENT | {
    "Hot": TEMPERATURE["Hot"] | CHARGE_TEMPERATURE["HotCharging"],
    "Cold": TEMPERATURE["Cold"] | CHARGE_TEMPERATURE["ColdCharging"],
    "Communication": set(ABSENCES),
}
_TWO_BIT = {
    **_ONE_BIT,
    **CHARGE_TEMPERATURE,
    **CONTACTOR,
    "ShortCircuit": {"low_isolation"},
    "Imbalance": {"balancer_stuck", "transfer_failed"},
}


class LowVoltage(Dialect):
    """What the three have in common."""

    heard = ("Heartbeat",)
    silent_after_s = 10.0
    voltage_remedy = f"this dialect is for 48 V batteries. {HIGH_VOLTAGE_ADVICE}"

    def frames(self, state: BatteryState, names: Iterable[str] | None = None) -> list[Frame]:
        length = 8 if self.settings.pad_frames else 0
        return [(frame_id, data.ljust(length, b"\0")) for frame_id, data in super().frames(state, names)]

    def _values(self, state: BatteryState) -> Values:
        values = super()._values(state)
        for direction in ("Charge", "Discharge"):
            limit_a = values[f"{direction}CurrentLimit"]
            values[f"{direction}Allowed"] = limit_a > 0
            values[f"{direction}CurrentLimit"] = max(limit_a, self._min_limit_a(state))
        return values | {"Temperature": values.get("Hottest"), "Modules": state.packs_online}

    def _min_limit_a(self, state: BatteryState) -> float:
        return self.settings.least_current_a


class Pylontech(LowVoltage):
    """It has one-bit flags, and can ask for a charge."""

    def _values(self, state: BatteryState) -> Values:
        # The catch-all says nothing of a direction, so the inverter would also stop the one that is still allowed.
        as_warnings = state.one_way.difference(*_ONE_BIT.values())
        return {
            **super()._values(state),
            **raised("Alarm", _ONE_BIT, state.alarms - as_warnings, "System"),
            **raised("Warning", _ONE_BIT_WARNINGS, warnings_to_send(state) | as_warnings),
            "ChargeNowUrgently": state.needs_charge,  # Despite its name, this is the bit that inverters heed first.
            "Maker": b"PYLON   ",
            "Signature": b"PN",
        }


class Victron(LowVoltage):
    """It has two-bit flags, and names the highest and lowest cells."""

    def _values(self, state: BatteryState) -> Values:
        values = super()._values(state) | self._flags(state)
        for name, (_, pack, cell) in zip(("LowestCell", "HighestCell"), state.cells_v or (), strict=False):
            values[f"{name}Name"] = f"P{pack}C{cell}".encode()
        for name, (degrees, pack, sensor) in zip(("Coldest", "Hottest"), state.temperatures_c or (), strict=False):
            values |= {name: degrees + ZERO_C_IN_K, f"{name}Name": f"P{pack}T{sensor}".encode()}
        return values | {
            "Maker": b"bmsd",
            "Type": 0,
            "Version": 1,
            "ModulesBlockingCharge": state.packs_blocking_charge,
            "ModulesBlockingDischarge": state.packs_blocking_discharge,
            "ModulesOffline": state.packs_offline,
        }

    def _alarms_sent_as_warnings(self, state: BatteryState) -> set[str]:
        return set()

    def _flags(self, state: BatteryState) -> Values:
        as_warnings = self._alarms_sent_as_warnings(state)
        alarms, warnings = state.alarms - as_warnings, warnings_to_send(state) | as_warnings
        flags = raised("Alarm", _TWO_BIT, alarms, "Internal") | raised("Warning", _TWO_BIT, warnings, "Internal")
        is_stopped = not state.packs_online or state.blocked == BOTH
        flags |= {"AlarmGeneral": is_stopped and bool(alarms), "WarningGeneral": bool(warnings)}
        return {name: RAISED if is_raised else CLEAR for name, is_raised in flags.items()}


class Sma(Victron):
    """It has the first six of Victron's frames, and reads them more strictly."""

    _sent_limit_v = math.inf

    def _values(self, state: BatteryState) -> Values:
        return super()._values(state) | {
            "ChargeVoltageLimit": self._charge_limit_v(state),
            "DischargeVoltageLimit": self.settings.discharge_limit_v(state.discharge_limit_v),
        }

    def _charge_limit_v(self, state: BatteryState) -> float:
        """It discharges to reach a limit under the pack's voltage, so the limit follows the pack down."""
        if not state.voltage_v:
            return state.charge_limit_v
        if (state.current_a or 0.0) <= 0:  # A pack that is not charging may recover, and the limit rises with it.
            self._sent_limit_v = math.inf
        self._sent_limit_v = max(state.charge_limit_v, min(self._sent_limit_v, math.ceil(10 * state.voltage_v) / 10))
        return self._sent_limit_v

    def _alarms_sent_as_warnings(self, state: BatteryState) -> set[str]:
        """It stands by on any alarm, which would also stop the direction that is still allowed."""
        return state.one_way

    def _min_limit_a(self, state: BatteryState) -> float:
        """It has no enable bits, so while an alarm is sent only as a warning, nothing but a true zero stops it."""
        return 0.0 if state.one_way else super()._min_limit_a(state)
