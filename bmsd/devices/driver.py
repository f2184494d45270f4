"""The one interface of every device on a bus: nodes, cell boards, shunts, chargers and inverters."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from types import MappingProxyType

from bmsd.bus.link import Frame
from bmsd.bus.poll import IN_FLIGHT, Poll
from bmsd.config.hardware import RELAYS
from bmsd.config.live import LiveConfig
from bmsd.config.pack import Pack
from bmsd.config.root import Config
from bmsd.core.controller import PackState
from bmsd.core.safety.protection import ABSENCES
from bmsd.core.types import PACK_VOLTAGE, Decision, Readings, Subject, numbered
from bmsd.devices.transmission import Transmission

# The owners of an ID that several drivers of one kind may claim.
SHARED, JK_COMMAND = "boards that only obey it", "a JK BMS's command to a charger"

# A driver names this in `repeated` while its cells are of another moment than the pack's voltage.
CELL_SUM = Subject("cell sum")


@dataclass(frozen=True, slots=True)
class Timing:
    """What a driver has measured of its devices' replies, and what it needs of the cycle."""

    period_ms: int = 0  # The master runs at the longest that is asked for, and never faster than its config.
    latency_s: float = 0.0  # The latency of the slowest device.
    in_flight: int = IN_FLIGHT
    is_too_slow: bool = False  # A pack is off because replies come late, not because they do not come.
    problem: str | None = None  # The text includes the remedy.


class Driver(ABC):
    """A driver has no link and no clock. It is given frames and monotonic times, and returns the frames to send.

    A cycle calls `begin`, `report`, `command`, `follow` and `spare_polls`, in that order. `hear` and `reply` come at
    any time.
    A device that only broadcasts needs just `hear` and `report`.
    """

    timing = Timing()
    frame_ids: Mapping[int, str] = MappingProxyType({})  # Every ID that its hardware sends or obeys, and whose it is.
    transmissions: Sequence[Transmission] = ()  # What it sends on a period.
    requests: Collection[int] = ()  # The IDs of the frames that it answers.
    live_configs: Mapping[str, LiveConfig] = MappingProxyType({})  # What it reads its packs' settings from, by name.

    @abstractmethod
    def hear(self, frame_id: int, data: bytes, now_s: float) -> Poll | None:
        """Take any frame on the bus, whoever it is for. Returns the poll that it answers, if there is one."""

    def report(self, readings: Mapping[str, Readings], now_s: float) -> None:  # noqa: B027
        """Write this driver's part of each pack's readings, and leave the rest to other drivers.

        A sample that has been written before must be named in `repeated`, or protection would count it twice.
        """

    def begin(self, decisions: Mapping[str, Decision]) -> Iterable[Poll]:
        """The polls that `report` waits for. `decisions` are the last cycle's; with none, turn everything off."""
        return ()

    def command(self, pack: str, outputs: frozenset[str]) -> Iterable[Frame]:
        """Takes the pack's outputs as soon as they are decided. Returns the relay commands, which await no answer."""
        return ()

    def follow(self, states: Mapping[str, PackState], now_s: float) -> None:  # noqa: B027
        """Takes each pack's state at the end of this cycle, before the paced frames are sent."""

    def reply(self, frame_id: int, data: bytes, now_s: float) -> Iterable[Frame]:
        """The frames that answer one of `requests`, which `hear` has just been given. They go out at once."""
        return ()

    def spare_polls(self) -> Iterable[Poll]:
        """Polls for what is left of the cycle. Each is sent once at most."""
        return ()

    def check_limits(self, config: Config) -> None:  # noqa: B027
        """Raise `UserError` if this hardware could not report a reading beyond one of the config's limits."""

    def turn_off(self) -> Iterable[Frame]:
        """Frames that end whatever a decision began. They go out as the master starts, and as it stops."""
        return ()


def lacks_replies(decision: Decision) -> bool:
    """Whether a pack is off for want of readings."""
    is_lost = any(fault.cause.name in ABSENCES for fault in decision.faults)
    return is_lost or bool(decision.waiting_for)


def gather_readings(config: Config, drivers: Iterable[Driver], now_s: float) -> dict[str, Readings]:
    """What no driver supplies is not known. Where two supply the same reading, the later one's is used."""
    readings = {name: _nothing_known(pack) for name, pack in config.packs.items()}
    for driver in drivers:
        driver.report(readings, now_s)
    for name, pack in config.packs.items():
        _correct(pack, readings[name])
        if readings[name].repeated:
            _mark_comparisons(pack, readings[name])
    return readings


def _correct(pack: Pack, readings: Readings) -> None:
    if pack.sensors.flip_current and readings.current_a:
        readings.current_a = -readings.current_a
    if pack.calibration:
        readings.cell_v = cell_v = list(readings.cell_v)
        for entry in pack.calibration:
            if (raw_v := cell_v[entry.cell - 1]) is not None and entry.is_for(readings.serials):
                cell_v[entry.cell - 1] = round(entry.gain * raw_v + entry.offset_mv / 1000, 4)


def _mark_comparisons(pack: Pack, readings: Readings) -> None:
    """What is judged from several cells is no new sample until one of those is."""
    is_old = [cell in readings.repeated for cell in numbered("cell", pack.all_cells)]
    wires = zip(numbered("sense wire", pack.all_cells - 1), pairwise(is_old), strict=True)
    readings.repeated |= {wire for wire, pair in wires if all(pair)}
    # The slower side sets the pace of this comparison. The two may never be new in the same cycle.
    if pack.has_slower_cells:
        readings.repeated -= {PACK_VOLTAGE}
        if all(is_old) or CELL_SUM in readings.repeated:
            readings.repeated |= {PACK_VOLTAGE}


def _nothing_known(pack: Pack) -> Readings:
    return Readings(
        cell_v=[None] * pack.all_cells,
        temperature_c=[None] * pack.temperatures,
        current_a=None,
        bleed_pct=[0] * pack.all_cells,
        contacts_closed=dict.fromkeys(RELAYS),
    )
