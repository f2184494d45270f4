"""The dialect of BYD's Battery-Box Premium HVS, as SunshadeCorp/can-service and Battery-Emulator describe it.

The frames are in dbc/byd.dbc, and hold up to 6,553.5 V, 3,276.7 A and 6,553.5 Ah. The limits go every 2 s, and the
state of charge, voltage, current and temperatures every 10 s. The identity goes at once to an inverter that asks, that
is first heard, or that returns from silence. No alarm bit is understood, so only the limits, the state of charge and
the contactor can stop the inverter.

Checked against a capture: a Sungrow's greeting (Battery-Emulator pull request 552). Every frame that bmsd sends rests
on those two projects' code alone. No document by BYD was available.
"""

import math

from bmsd.bus.codec import Values
from bmsd.bus.link import Frame
from bmsd.config.inverter import Inverter
from bmsd.core.control.battery import BatteryState
from bmsd.devices.inverters.dialect import Dialect

PERIODS_S = {"Limits": 2, "State": 10, "Measurements": 10, "Temperatures": 10, "Alarms": 60}
URGENT = ("Limits", "State")  # The state of charge is what stops some inverters.
WANTS_IDENTITY = b"\x01"
MODEL = (b"Battery", b"-Box Pr", b"emium H", b"VS")
CONSTANTS = {
    "MeasurementsConstant": 0x0308,
    "AlarmsConstant": 0x0000_0300,
    "Firmware": 0x0329_0066,
    "VersionConstant": 0x0209,
    "ProductConstant": 0x0637_10D9,
    "Maker": b"BYD",
}


class Byd(Dialect):
    """Sends each frame on its own period, and the battery's identity to an inverter that is new or asks for it."""

    heard = ("Greeting", "InverterVersion", "InverterReadings", "InverterSoc", "InverterTime")
    answers = True
    silent_after_s = 180.0  # A Sungrow may take this long.

    def __init__(self, settings: Inverter) -> None:
        super().__init__(settings)
        self._sent_s: dict[int, float] = {}  # When each frame last went, by ID.

    def round(self, state: BatteryState, now_s: float, is_urgent: bool) -> list[Frame]:
        due = [name for name in PERIODS_S if self._is_due(name, now_s) or (is_urgent and name in URGENT)]
        frames = self.frames(state, due)
        self._sent_s |= {frame_id: now_s for frame_id, _ in frames}
        return frames

    def reply(self, frame_id: int, data: bytes, state: BatteryState, is_first: bool) -> list[Frame]:
        is_asked = frame_id == self.frame_id("Greeting") and data.startswith(WANTS_IDENTITY)
        if not (is_asked or is_first):  # A GoodWe never asks.
            return []
        self._sent_s.clear()  # Every other frame then follows in the next round.
        model = self.messages["Model"]
        parts: list[Values] = [{"Part": number, "Model": text} for number, text in enumerate(MODEL)]
        return self.frames(state, ("Version", "Product", "Maker")) + [(model.base_id, model.encode(p)) for p in parts]

    def _is_due(self, name: str, now_s: float) -> bool:
        """A frame goes in the round that is nearest to its time."""
        return now_s - self._sent_s.get(self.frame_id(name), -math.inf) > PERIODS_S[name] - self.round_s / 2

    def _values(self, state: BatteryState) -> Values:
        values = super()._values(state)
        values["Remaining"] = values["Soc"] and values["Soc"] / 100 * state.capacity_ah
        values["Energy"] = state.nominal_v * state.capacity_ah / 1000
        return values | CONSTANTS
