"""The driver for an inverter, which is sent the battery's limits and state. The dialects are in inverters/."""

import math
from collections.abc import Mapping

from bmsd.bus.link import Frame
from bmsd.core.control.bars import LIMIT_STEP_A
from bmsd.core.control.battery import Battery, BatteryState
from bmsd.core.controller import PackState
from bmsd.core.types import Decision
from bmsd.devices.driver import Driver
from bmsd.devices.inverters.registry import dialect_for
from bmsd.devices.transmission import Transmission

CATCH_UP_S = 0.2
# A smaller fall of a current limit waits for the next round. The limits are 10 % under the trips, which covers it.
URGENT_FALL = 0.05


class InverterDriver(Driver):
    """Sends a round of frames on a period, and at once when a current limit falls. It also answers requests."""

    def __init__(self, battery: Battery) -> None:
        self.battery = battery
        self._dialect = dialect = dialect_for(battery.settings)
        self.state: BatteryState | None = None  # As of the last round or reply.
        self._sent_state: BatteryState | None = None  # The state whose limits the inverter was last sent.
        self.heard_s = self._state_s = self._now_s = -math.inf
        self._started_s = math.inf
        self._awaits_first_reply = True  # The inverter has had no reply since the start, or since it was silent.
        self._decisions: Mapping[str, Decision] = {}
        self.requests = dialect.heard_ids if dialect.answers else ()
        self.transmissions = [Transmission("paced", dialect.round_s, self._round, self._is_urgent, CATCH_UP_S)]

    def hear(self, frame_id: int, data: bytes, now_s: float) -> None:
        if frame_id in self._dialect.heard_ids:
            self._awaits_first_reply |= now_s - self.heard_s > self._dialect.silent_after_s
            self.heard_s = now_s

    def follow(self, states: Mapping[str, PackState], now_s: float) -> None:
        self._decisions = {name: state.decision for name, state in states.items()}
        self._now_s = now_s
        self._started_s = min(self._started_s, now_s)

    def reply(self, frame_id: int, data: bytes, now_s: float) -> list[Frame]:
        frames = self._dialect.reply(frame_id, data, self._latest_state(), self._awaits_first_reply)
        self._awaits_first_reply = False
        return self._note_sent(frames)

    @property
    def problem(self) -> str | None:
        dialect = self._dialect
        if signals := ", ".join(dialect.out_of_range):
            return f"the inverter is not sent {signals}: the value is beyond what its frame can hold"
        if self.heard_s > -math.inf:
            has_stopped = self._now_s - self.heard_s > dialect.silent_after_s
            return "the inverter's heartbeat has stopped" if has_stopped else None
        # Not every inverter sends a heartbeat, so one that needs no answers may never be heard.
        if dialect.answers and self._now_s - self._started_s > dialect.silent_after_s:
            return (
                "the inverter has not been heard: check its cable, and the type of battery that is chosen in its menu"
            )
        return None

    def _round(self) -> list[Frame]:
        is_urgent = self._is_urgent()
        return self._note_sent(self._dialect.round(self._latest_state(), self._now_s, is_urgent))

    def _latest_state(self) -> BatteryState:
        if not self.state or self._state_s != self._now_s:
            self.state = self.battery.step(self._decisions, self._now_s - self._state_s if self.state else 0.0)
            self._state_s = self._now_s
        return self.state

    def _note_sent(self, frames: list[Frame]) -> list[Frame]:
        if self._dialect.frame_id("Limits") in dict(frames):
            self._sent_state = self.state
        return frames

    def _is_urgent(self) -> bool:
        if not (sent := self._sent_state):
            return False
        for direction, sent_a in (("charge", sent.charge_limit_a), ("discharge", sent.discharge_limit_a)):
            limit_a = self.battery.limit_a(self._decisions, direction)
            is_zero, was_zero = limit_a < LIMIT_STEP_A, sent_a < LIMIT_STEP_A
            if (is_zero and not was_zero) or sent_a - limit_a > max(URGENT_FALL * sent_a, LIMIT_STEP_A):
                return True
            # An inverter that needs the SOC override takes a zero as no limit, so the step up from zero is urgent too.
            if self.battery.bars and was_zero and not is_zero:
                return True
        return self.battery.barred != sent.barred
