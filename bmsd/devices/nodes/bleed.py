"""A node that regulates its bleed: how it is asked for a current, and what its measurement shows of the circuit."""

import math

from bmsd.bus.codec import Values
from bmsd.core.safety.debounce import DebounceCounter
from bmsd.core.types import BLEED_NOISE_A, Findings, Subject
from bmsd.devices.nodes.protocol import BleedState

MAX_CURRENT_A = 16.0  # A reply can show little more.
FLOWING_A = 3 * BLEED_NOISE_A
FULL_DRIVE_V = 2.5  # The gate is driven from the cell, and a lower cell may not turn a sound MOSFET on.
SETTLE_S, SETTLED_FRACTION = 1.0, 0.9  # The protocol promises this.
REPLIES_TO_CONFIRM = 2  # The current is a mean and the state an instant, so one reply may contradict itself.


def levels_for(current_a: float) -> tuple[int, int]:
    """LevelA and LevelB of page 12. The current is rounded down, but never to nothing."""
    hundredths = math.floor(round(100 * min(current_a, MAX_CURRENT_A), 6))
    amps, hundredths = divmod(max(hundredths, int(current_a > 0)), 100)
    return hundredths, amps


class RegulatedBleed:
    """Follows one cell's measured bleed. What it has found stays until a reply shows otherwise."""

    def __init__(self, index: int) -> None:
        self._cell = Subject("cell", index + 1)
        self.asked_a = 0.0
        self.applied_pct = 0.0
        self._settling_s = 0.0
        self._leak_a = 0.0
        self._leaks, self._blocks, self._conducts = (DebounceCounter(REPLIES_TO_CONFIRM) for _ in range(3))
        self._is_open = False

    def ask(self, current_a: float) -> tuple[int, int]:
        hundredths, amps = levels_for(current_a)
        self.asked_a = amps + hundredths / 100
        return hundredths, amps

    def hear(self, reply: Values, period_s: float) -> None:
        self._follow_the_rise(reply, period_s)
        state, current_a = reply["BleedState"], reply["BleedCurrent"]
        if current_a is None:
            return
        is_off = state in (BleedState.OFF, BleedState.REFUSED)
        is_leaking = self._leaks.step(is_off and current_a >= FLOWING_A) and not reply["AppliedA"]
        self._leak_a = current_a if is_leaking else 0.0
        is_driven = state == BleedState.FULLY_ON and (reply["VoltageA"] or 0.0) >= FULL_DRIVE_V
        if self._blocks.step(is_driven and current_a < BLEED_NOISE_A):
            self._is_open = True
        if self._conducts.step(current_a >= FLOWING_A):
            self._is_open = False

    def _follow_the_rise(self, reply: Values, period_s: float) -> None:
        """The level rises in each cycle until the current has settled.

        Protection measures the sense leads' drop once the levels stand still. Sooner, it would find too little.
        """
        is_short_of_it = (reply["BleedCurrent"] or 0.0) < SETTLED_FRACTION * self.asked_a
        if not reply["AppliedA"]:
            self._settling_s = 0.0
        elif reply["BleedState"] == BleedState.REGULATING and is_short_of_it:
            self._settling_s = min(self._settling_s + period_s, SETTLE_S)
        else:
            self._settling_s = SETTLE_S
        self.applied_pct = math.ceil(round(reply["AppliedA"] * self._settling_s / SETTLE_S, 6))

    def report(self, findings: Findings) -> None:
        if self._leak_a:
            findings.setdefault("balancer_shorted", {})[self._cell] = self._leak_a
        if self._is_open:
            findings.setdefault("balancer_open", {})[self._cell] = None
