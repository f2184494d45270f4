"""One pack's safety alone, sampled at chosen moments, so that a test of a long wait takes a few cycles."""

from bmsd.config.live import LiveConfig
from bmsd.core.safety.actuators import Equipment
from bmsd.core.safety.measurements import Measurements, Snapshot, quantity_of
from bmsd.core.safety.pack_safety import PackSafety
from bmsd.core.types import Readings, numbered
from tests.support import config_of

INSTANT_S = 1 / 128  # exact in binary, like the origin, so that sums of times are exact too
ORIGIN_S = 1024.0


def pack_of(**pack):
    return config_of(**pack).packs["main"]


def measurements_of(cell_v=(), temperature_c=(), current_a=0.0):
    cells = quantity_of(numbered("cell", len(cell_v)), cell_v)
    temperatures = quantity_of(numbered("temperature", len(temperature_c)), temperature_c)
    return Measurements(cells, temperatures, cell_v, current_a, None if None in cell_v else sum(cell_v), {}, set())


def snapshot_of(cell_v, **changes):
    return Snapshot(ORIGIN_S, 5.0, cell_v, 0.0, 0.0, set(), False)._replace(**changes)


class Timeline:
    """Readings stay as they are until changed. It begins with one sample, which is healthy but for `first`."""

    def __init__(self, first=None, drives_relays=False, poll=None, healthy_v=3.5, **pack):
        config, self._settings = config_of(poll, **pack), pack
        self._live = LiveConfig(config.packs["main"], config.poll)
        self.safety = PackSafety(self._live, drives_relays)
        self.protection = self.safety.protection
        self.healthy = {
            "cell_v": [healthy_v] * config.packs["main"].cells,
            "temperature_c": [25.0],
            "current_a": 0.0,
            "pack_v": healthy_v * config.packs["main"].cells,
            "load_v": 0.0,
            "isolation_ohm": 1e7,
            "interlock_closed": True,
            "late_s": 0.0,
            "findings": {},
        }
        self.values, self.now_s = dict(self.healthy), ORIGIN_S
        self.equipment, self.withheld, self.wants_fan = Equipment(), (), False
        self.after(0, **first or {})

    def configure(self, poll=None, **changes):
        config = config_of(poll, **self._settings | changes)
        self._live.replace(config.packs["main"], config.poll)
        return self

    def after(self, seconds, **changes):
        self.values |= changes
        self.now_s += seconds
        self.measured, self.events = self.safety.protect(Readings(**self.values), self.equipment, seconds, self.now_s)
        self.outputs = self.safety.switch(self.measured, self.withheld, self.wants_fan, self.now_s)
        return self

    def step(self, **changes):
        return self.after(INSTANT_S, **changes)

    def hold(self, seconds, **changes):
        return self.step(**changes).after(seconds)

    def run(self, seconds, period_s, readings_at=lambda _: {}):
        """Samples every period, with the changes for each time from now. Returns the names of all that was raised."""
        raised = set()
        for sample in range(1, round(seconds / period_s) + 1):
            self.after(period_s, **readings_at(sample * period_s))
            raised.update(self.faults, self.warnings)
        return raised

    def takes(self, seconds, condition):
        """Asserts that the condition comes true this long after the last sample, and not an instant sooner."""
        if seconds > INSTANT_S:
            assert not condition()
            self.after(seconds - INSTANT_S)
        if seconds:
            assert not condition()
            self.step()
        assert condition()

    @property
    def faults(self):
        return {fault.cause.name: fault for fault in self.protection.faults}

    @property
    def warnings(self):
        return {cause.name: cause for cause in self.protection.warnings}
