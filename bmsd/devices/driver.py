"""What the master knows of any hardware on a bus."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from types import MappingProxyType

from bmsd.bus.link import Frame
from bmsd.bus.poll import IN_FLIGHT, Poll
from bmsd.config.hardware import RELAYS
from bmsd.config.pack import Pack
from bmsd.config.root import Config
from bmsd.core.safety.protection import ABSENCES
from bmsd.core.types import PACK_VOLTAGE, Decision, Readings, numbered

# The owners of an ID that several drivers of one kind may claim.
SHARED, JK_COMMAND = "boards that only obey it", "a JK BMS's command to a charger"


@dataclass(frozen=True, slots=True)
class Timing:
    """What a driver has measured of its devices' replies, and what it needs of the cycle."""

    period_ms: int = 0  # The master runs at the longest that is asked for, and never faster than its config.
    latency_s: float = 0.0  # of the slowest device
    in_flight: int = IN_FLIGHT
    is_too_slow: bool = False  # A pack is off because replies come late, not because they do not come.
    problem: str | None = None  # with the remedy


class Driver(ABC):
    """Has no link and no clock: it is given frames and monotonic times, and returns the frames to send.

    A cycle calls `begin`, `report`, `command` and `spare_polls`, in that order; `hear` comes at any time.
    A device that only broadcasts needs just `hear` and `report`.
    """

    timing = Timing()
    frame_ids: Mapping[int, str] = MappingProxyType({})  # every ID that its hardware sends or obeys, and whose it is

    @abstractmethod
    def hear(self, frame_id: int, data: bytes, now_s: float) -> Poll | None:
        """Take any frame on the bus, whoever it is for. Returns the poll that it answers, if there is one."""

    @abstractmethod
    def report(self, readings: Mapping[str, Readings], now_s: float) -> None:
        """Write this driver's part of each pack's readings, and leave the rest to other drivers.

        A sample that has been written before must be named in `repeated`, or protection would count it twice.
        """

    def begin(self, decisions: Mapping[str, Decision]) -> Iterable[Poll]:
        """The polls that `report` waits for. `decisions` are the last cycle's; with none, turn everything off."""
        return ()

    def command(self, pack: str, outputs: frozenset[str]) -> Iterable[Frame]:
        """Frames that go out as soon as the pack's outputs are decided. Nothing waits for an answer."""
        return ()

    def spare_polls(self) -> Iterable[Poll]:
        """Polls for what is left of the cycle. Each is sent once at most."""
        return ()

    def check_limits(self, config: Config) -> None:  # noqa: B027
        """Raise `UserError` if this hardware could not report a reading beyond one of the config's limits."""

    def configure(self, config: Config) -> None:  # noqa: B027
        """A reload has brought new settings for the same wiring."""

    def set_lease(self, lease_s: float) -> None:  # noqa: B027
        """The period has changed, and with it the time for which commands must hold."""

    def turn_off(self) -> Iterable[Frame]:
        """Frames that end whatever a decision began. They go out as the master starts, and as it stops."""
        return ()


def lacks_replies(decision: Decision) -> bool:
    """Whether a pack is off for want of readings."""
    is_lost = any(fault.cause.name in ABSENCES for fault in decision.faults)
    return is_lost or bool(decision.waiting_for)


def gather_readings(config: Config, drivers: Iterable[Driver], now_s: float) -> dict[str, Readings]:
    """What no driver supplies is not known. Where two supply the same reading, the later one's stands."""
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
            if (raw_v := cell_v[entry.cell - 1]) is not None:
                cell_v[entry.cell - 1] = round(entry.gain * raw_v + entry.offset_mv / 1000, 4)


def _mark_comparisons(pack: Pack, readings: Readings) -> None:
    """What is judged from several cells is no new sample until one of those is."""
    is_old = [cell in readings.repeated for cell in numbered("cell", pack.cells)]
    wires = zip(numbered("sense wire", pack.cells - 1), pairwise(is_old), strict=True)
    readings.repeated |= {wire for wire, pair in wires if all(pair)}
    # The slower side sets the pace of this comparison. The two may never be new in the same cycle.
    if pack.has_slower_cells:
        readings.repeated -= {PACK_VOLTAGE}
        if all(is_old):
            readings.repeated |= {PACK_VOLTAGE}


def _nothing_known(pack: Pack) -> Readings:
    return Readings(
        cell_v=[None] * pack.cells,
        temperature_c=[None] * pack.temperatures,
        current_a=None,
        bleed_pct=[0] * pack.cells,
        contacts_closed=dict.fromkeys(RELAYS),
    )
