"""The keys of a Nissan Leaf's pack."""

from collections.abc import Sequence
from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from bmsd.config.base import Table, require
from bmsd.config.device import Device, Kind

LeafFamily = Literal["ze0", "aze0", "ze1"]


class LeafSim(Table):
    """What the simulator makes of a Leaf pack. The driver tells the family by itself."""

    family: LeafFamily = "aze0"


class Leaf(Device):
    """The whole pack of a Nissan Leaf or e-NV200, with its own BMS."""

    cells_every_s: Annotated[float, Field(ge=1, le=10)] = 4.0
    """How often bmsd asks for the cells and temperatures. No pack is known to have been asked more often than every 4
    s."""
    relay_permission: bool = True
    """Close the relays only while the pack permits it. Some 30 kWh packs never do, and need false."""
    sim: LeafSim = LeafSim()
    """The simulator plays `{ family = "aze0" }`, `"ze0"` or `"ze1"`. Default: `"aze0"`."""

    CELLS: ClassVar[int] = 96
    ASKED_FOR: ClassVar[tuple[Kind, ...]] = ("cells", "temperatures", "isolation")
    EVERY_S: ClassVar[dict[Kind, float]] = {"current": 0.01, "pack_voltage": 0.01, "interlock": 0.01}
    ANSWER_S = 0.6  # The cells take 0.3 s to send, and a request may have to wait as long for another answer.
    CURRENT_STEP_A = 0.5

    @property
    def cell_count(self) -> int:
        return self.CELLS

    @property
    def temperature_count(self) -> int:
        return 2  # The highest and the lowest.

    @property
    def addresses(self) -> Sequence[int | str]:
        return ["pack"]  # A bus can have only one.

    @property
    def supplies(self) -> list[Kind]:
        return list(self.periods_s)

    @property
    def periods_s(self) -> dict[Kind, float]:
        return dict.fromkeys(self.ASKED_FOR, self.cells_every_s) | self.EVERY_S

    @model_validator(mode="after")
    def _readings_last_until_the_next(self) -> Self:
        min_age_s = self.cells_every_s + self.ANSWER_S
        for kind in self.ASKED_FOR:
            remedy = f"the {kind} would be stale between two answers; give them {min_age_s:g} s or more"
            require(self.age_limit_s(kind) >= min_age_s, "max_age_s", remedy)
        return self
