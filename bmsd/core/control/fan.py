"""The fan's thermostat. It switches as a fault does: after a delay, and back with a margin and a dwell."""

from bmsd.config.pack import Pack
from bmsd.config.root import Poll
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.monitor import FaultMonitor
from bmsd.core.safety.rules import Rule, above
from bmsd.core.types import NEITHER

HYSTERESIS_K = 2.0


class Thermostat:
    def __init__(self, pack: Pack, poll: Poll) -> None:
        self._on_c = pack.limits.fan_on_c
        self._monitor = FaultMonitor(_rule(pack), pack.delays.release_s, poll.period_s)

    def configure(self, pack: Pack, poll: Poll) -> None:
        self._on_c = pack.limits.fan_on_c
        self._monitor.configure(_rule(pack), pack.delays.release_s, poll.period_s)

    @property
    def is_on(self) -> bool:
        return self._monitor.cause is not None

    def step(self, measured: Measurements, now_s: float) -> None:
        hottest_c = measured.temperatures.high
        is_hot = hottest_c is not None and hottest_c > self._on_c
        if is_hot or not self._monitor.is_idle:
            self._monitor.step(measured, {}, now_s)


def _rule(pack: Pack) -> Rule:
    level = above("temperature_c", pack.limits.fan_on_c, warning=0, hysteresis=HYSTERESIS_K)
    return Rule("fan", NEITHER, pack.delays.temperature_s, "", level)
