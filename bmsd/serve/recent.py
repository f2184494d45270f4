"""The last few minutes of the status. The daemon writes its history once a minute, and these fill the time since."""

from array import array
from collections import deque
from itertools import pairwise
from math import isnan, nan
from statistics import median

from bmsd.client import Json
from bmsd.serve.temperatures import temperatures_of
from bmsd.store.history import Sample, seconds_block
from bmsd.store.queries import PACK_CHANNELS, Unwritten

KEPT_S = 150.0
MAX_SAMPLES = 400
SIGNAL_OF_CHANNEL = {
    "cell_min_v": "lowest_cell_v",
    "cell_max_v": "highest_cell_v",
    "temp_min_c": "lowest_temperature_c",
    "temp_max_c": "highest_temperature_c",
}


class Recent:
    """An observer of the watcher."""

    def __init__(self) -> None:
        self._channels: dict[str, list[str]] = {}
        self._samples: dict[str, deque[tuple[float, array[float]]]] = {}

    def update(self, status: Json | None) -> None:
        if status:
            for name, pack in status["packs"].items():
                self._add(name, status["unix_s"], _readings(pack))

    def _add(self, name: str, unix_s: float, readings: dict[str, float | None]) -> None:
        samples = self._samples.setdefault(name, deque(maxlen=MAX_SAMPLES))
        if list(readings) != self._channels.get(name) or unix_s < samples[-1][0]:  # The clock can be set back.
            self._channels[name] = list(readings)
            samples.clear()
        if not samples or unix_s > samples[-1][0]:
            samples.append((unix_s, array("d", (nan if value is None else value for value in readings.values()))))
        while samples[0][0] < unix_s - KEPT_S:
            samples.popleft()

    def copy(self) -> "Recent":
        """For a query's thread, which must not see it change."""
        copy = Recent()
        copy._channels = dict(self._channels)
        copy._samples = {name: samples.copy() for name, samples in self._samples.items()}
        return copy

    def unwritten(self, pack: str, channels: list[str]) -> Unwritten | None:
        if not (samples := self._samples.get(pack)):
            return None
        places = {channel: at for at, channel in enumerate(self._channels[pack]) if channel in channels}
        start_s = samples[0][0]
        rows: list[Sample] = [
            (unix_s - start_s, [None if isnan(values[at]) else values[at] for at in places.values()])
            for unix_s, values in samples
        ]
        # A slow poll, or a demo's fast clock, spreads the samples out.
        step_s = median([later[0] - earlier[0] for earlier, later in pairwise(samples)] or [1])
        return Unwritten(start_s, max(1, round(step_s)), seconds_block(list(places), rows))


def _readings(pack: Json) -> dict[str, float | None]:
    """By the history's names for them."""
    readings = {channel: pack.get(SIGNAL_OF_CHANNEL.get(channel, channel)) for channel in PACK_CHANNELS}
    readings |= {f"cell{cell['cell']}_v": cell["voltage_v"] for cell in pack["cells"]}
    readings |= {f"temp{each.sensor}_c": each.temperature_c for each in temperatures_of(pack)}
    if "ambient" in (roles := pack.get("temperature_roles", [])):
        readings[f"temp{roles.index('ambient') + 1}_c"] = pack["ambient_c"]
    return readings
