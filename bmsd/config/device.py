"""The keys that every third-party device has, and the age limits of its readings."""

from collections.abc import Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, model_validator

from bmsd.config.base import Table, require

Kind = Literal["cells", "temperatures", "current", "pack_voltage", "load_voltage", "isolation", "interlock"]
Age = Annotated[float, Field(ge=0.05, le=30)]

MIN_AGE_S = 0.5
MAX_DEVICES = 32


class Device(Table):
    """The keys that every `[[devices]]` table has."""

    driver: str
    """The kind of device."""
    bus: str | None = None
    """The name of the `[buses.NAME]` table of its bus. Default: the bus of `[can]`."""
    max_age_s: Age | dict[Kind, Age] | None = None
    """An older reading counts as missing. Give one number from 0.05 to 30, or one for each reading, as in
    `{ cells = 3, current = 0.5 }`. Default: three of the device's intervals (five for a Daly), and at least 0.5."""

    BITRATE: ClassVar[int | None] = 500_000  # The bit rate that the maker sets.
    EVERY_S: ClassVar[dict[Kind, float]] = {}
    IS_POLLED: ClassVar[bool] = False
    PROTECTS_ITSELF: ClassVar[bool] = False  # It is a whole BMS, with its own switches and balancer.
    COUNTS_CHARGE: ClassVar[bool] = False  # Its state of charge takes the place of bmsd's estimate.
    HIDES_CELLS: ClassVar[bool] = False  # It watches its cells, but reports none of them singly.
    MISSED_FRAMES: ClassVar[int] = 3  # The usual age limit, in periods.
    ANSWER_S: ClassVar[float] = 0.0  # A reading that is slower than the cycle may arrive this long after it is due.
    CURRENT_STEP_A: ClassVar[float] = 0.0  # The resolution of its current, if that is coarse enough to matter.

    @property
    def cell_count(self) -> int:
        return 0

    @property
    def temperature_count(self) -> int:
        return 0

    @property
    def supplies(self) -> list[Kind]:
        return list(self.EVERY_S)

    @property
    def periods_s(self) -> dict[Kind, float]:
        """The time between the samples of each reading, with these keys."""
        return self.EVERY_S

    @property
    def may_bleed(self) -> bool:
        return False

    @property
    def addresses(self) -> Sequence[int | str]:
        """What tells its cell boards from others of their kind on one bus."""
        return ()

    def age_limit_s(self, kind: Kind) -> float:
        """A reading older than this is no reading."""
        return self._given_age_s(kind) or max(MIN_AGE_S, self.MISSED_FRAMES * self.periods_s.get(kind, 0))

    def every_s(self, kind: Kind) -> float:
        """The time between samples. Of a device that needs its own age limit, only that limit is known."""
        return self._given_age_s(kind) or self.periods_s.get(kind, MIN_AGE_S)

    def _given_age_s(self, kind: Kind) -> float | None:
        return self.max_age_s.get(kind) if isinstance(self.max_age_s, dict) else self.max_age_s

    @classmethod
    def defaults_for(cls, pack_cells: int) -> dict[str, Any]:
        """The keys that follow from the size of a pack that has no other source of cells."""
        return {}

    @model_validator(mode="after")
    def _ages_are_of_its_readings(self) -> Self:
        for kind in self.max_age_s if isinstance(self.max_age_s, dict) else ():
            require(kind in self.supplies, f"max_age_s.{kind}", "this device has no such reading; remove it")
        return self


def are_distinct(numbers: list[int], allowed: range) -> bool:
    return len(set(numbers)) == len(numbers) and all(number in allowed for number in numbers)
