"""What every simulated pack with its own BMS has: two switches, and a count of its charge."""

from statistics import fmean

from bmsd.config.device import Device
from bmsd.sim.devices.device import Seat, SimDevice

TRIP_MARGIN_V = 0.03  # It trips this far outside a cell limit.
RELEASE_MARGIN_V = 0.15  # It releases this far inside.


class OwnBms(SimDevice):
    """Its switches open a little outside the pack's limits, or when they are turned off."""

    def __init__(self, settings: Device, seat: Seat) -> None:
        super().__init__(settings, seat)
        self._tripped: set[str] = set()  # The directions that its own protection has stopped.

    def advance(self, elapsed_s: float) -> None:
        plant, limits = self.plant, self.plant.pack.limits
        cells_v = self._true_cells_v()
        beyond_v = {"charge": max(cells_v) - limits.cell_max_v, "discharge": limits.cell_min_v - min(cells_v)}
        self._tripped = {
            way
            for way, by_v in beyond_v.items()
            if by_v > (-RELEASE_MARGIN_V if way in self._tripped else TRIP_MARGIN_V)
        }
        # In a pack with no relays, it is these switches that can be welded.
        shorted = [] if plant.pack.relays.fitted else plant.conditions.welded
        plant.blocked = self._open.difference(shorted)

    @property
    def _open(self) -> frozenset[str]:
        return frozenset([*self._tripped, *self.plant.conditions.switches_off])

    @property
    def _soc_pct(self) -> float:
        return 100 * fmean(cell.soc for cell in self.plant.cells)

    def _true_cells_v(self) -> list[float]:
        return [self.plant.cells[index].voltage_v for index in self.seat.cells]
