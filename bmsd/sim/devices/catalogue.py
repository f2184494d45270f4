"""The simulated hardware for each `driver` of the config."""

from collections.abc import Callable, Iterator

from bmsd.config.device import Device
from bmsd.config.devices import Boards
from bmsd.sim.devices.boards import BmwI3Board, BmwPhevBoard, OutlanderBoard
from bmsd.sim.devices.custom import CustomDevice
from bmsd.sim.devices.daly import DalyBms
from bmsd.sim.devices.device import Seat, SimDevice
from bmsd.sim.devices.elcon import ElconCharger
from bmsd.sim.devices.jk import JkBms
from bmsd.sim.devices.leaf import LeafPack
from bmsd.sim.devices.meters import IvtShunt, LemSensor
from bmsd.sim.devices.pylontech import PylontechBattery

HARDWARE: dict[str, Callable[..., SimDevice]] = {
    "bmw-phev": BmwPhevBoard,
    "bmw-i3": BmwI3Board,
    "outlander": OutlanderBoard,
    "jk": JkBms,
    "pylontech": PylontechBattery,
    "daly": DalyBms,
    "leaf": LeafPack,
    "ivt-s": IvtShunt,
    "lem-cab": LemSensor,
    "elcon": ElconCharger,
    "dbc": CustomDevice,
}


def hardware_for(settings: Device, seat: Seat) -> Iterator[SimDevice]:
    """Each cell board is a device of its own."""
    if not isinstance(settings, Boards):
        yield HARDWARE[settings.driver](settings, seat)
        return
    cells, probes, each = seat.cells, seat.temperatures, len(settings.sensors)
    for address, count in zip(settings.boards, settings.board_cells, strict=True):
        yield HARDWARE[settings.driver](
            settings, seat._replace(cells=cells[:count], temperatures=probes[:each]), address
        )
        cells, probes = cells[count:], probes[each:]
