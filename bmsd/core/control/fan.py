"""The fan's thermostat. It switches as a fault does: on after a debounce delay, and off with hysteresis."""

from bmsd.config.live import LiveConfig
from bmsd.core.safety.measurements import Measurements
from bmsd.core.safety.monitor import FaultMonitor
from bmsd.core.safety.rules import Rule, above
from bmsd.core.types import NEITHER

HYSTERESIS_K = 2.0


class Thermostat:
    """Runs the fan while the hottest cell is above `limits.fan_on_c`."""

    def __init__(self, live: LiveConfig) -> None:
        self._live = live
        self._monitor = FaultMonitor(live, _rule)

    @property
    def is_on(self) -> bool:
        return self._monitor.cause is not None

    def step(self, measured: Measurements, now_s: float) -> None:
        hottest_c = measured.temperatures.high
        is_hot = hottest_c is not None and hottest_c > self._live.pack.limits.fan_on_c
        if is_hot or not self._monitor.is_idle:
            self._monitor.step(measured, {}, now_s)


def _rule(live: LiveConfig) -> Rule:
    delays = live.pack.delays
    hot = above("temperature_c", live.pack.limits.fan_on_c, warning=0, hysteresis=HYSTERESIS_K)
    return Rule("fan", NEITHER, delays.temperature_s, remedy="", threshold=hot, release_delay_s=delays.release_s)
