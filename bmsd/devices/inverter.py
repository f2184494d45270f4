"""The driver for an inverter, which is told the battery's limits and state."""

import math
from collections.abc import Mapping

from bmsd.bus.link import Frame
from bmsd.core.control.battery import Battery, BatteryState
from bmsd.core.controller import PackState
from bmsd.core.types import Decision
from bmsd.devices.driver import Driver
from bmsd.devices.inverter_dialect import Dialect
from bmsd.devices.transmission import Transmission

ROUND_S, CATCH_UP_S = 1.0, 0.2
SILENT_AFTER_S = 10.0
# A smaller fall of a current limit waits for the next round. The limits are 10 % under the trips, which covers it.
URGENT_FALL = 0.05
LIMIT_STEP_A = 0.1


class InverterDriver(Driver):
    """Sends a round of frames every second, and at once when a current limit falls."""

    def __init__(self, battery: Battery) -> None:
        self.battery, self._dialect = battery, Dialect(battery.settings)
        self.state: BatteryState | None = None  # What the inverter was last told.
        self.heard_s = self._round_s = self._now_s = -math.inf
        self._decisions: Mapping[str, Decision] = {}
        self.transmissions = [Transmission("paced", ROUND_S, self._round, self._has_a_limit_fallen, CATCH_UP_S)]

    def hear(self, frame_id: int, data: bytes, now_s: float) -> None:
        if frame_id == self._dialect.heartbeat_id:
            self.heard_s = now_s

    def follow(self, states: Mapping[str, PackState], now_s: float) -> None:
        self._decisions = {name: state.decision for name, state in states.items()}
        self._now_s = now_s

    @property
    def problem(self) -> str | None:
        if signals := ", ".join(self._dialect.out_of_range):
            return f"the inverter is not sent {signals}: the value is beyond what its frame can hold"
        # Not every inverter sends a heartbeat, so only one that stops is a problem.
        has_stopped = SILENT_AFTER_S < self._now_s - self.heard_s < math.inf
        return "the inverter's heartbeat has stopped" if has_stopped else None

    def _round(self) -> list[Frame]:
        self.state = self.battery.step(self._decisions, self._now_s - self._round_s if self.state else 0.0)
        self._round_s = self._now_s
        return self._dialect.frames(self.state)

    def _has_a_limit_fallen(self) -> bool:
        assert self.state
        for direction, told_a in (("charge", self.state.charge_limit_a), ("discharge", self.state.discharge_limit_a)):
            if told_a >= LIMIT_STEP_A:
                limit_a = self.battery.limit_a(self._decisions, direction)
                if limit_a < LIMIT_STEP_A or told_a - limit_a > max(URGENT_FALL * told_a, LIMIT_STEP_A):
                    return True
        return False
