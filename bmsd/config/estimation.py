"""How state of charge and health are worked out."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from bmsd.config.base import Table, require

Resistance = Annotated[float, Field(gt=0, le=1e6)] | None


class Estimation(Table):
    """The `estimation` table."""

    method: Literal["kalman", "coulomb", "voltage"] | None = None
    """`"kalman"` counts charge and corrects it by the voltage. `"coulomb"` only counts charge.
    `"voltage"` uses the voltage alone, and is the only method for a pack with no current sensor. Default: `"kalman"`,
    or `"voltage"` for a supercapacitor."""
    new_resistance_mohm: Resistance = None
    """A cell's resistance at 100 % health. Default: the fitted model's."""
    worn_resistance_mohm: Resistance = None
    """A cell's resistance at 0 % health. Default: twice the new one."""

    @model_validator(mode="after")
    def _wear_raises_resistance(self) -> Self:
        new_mohm, worn_mohm = self.new_resistance_mohm, self.worn_resistance_mohm
        holds = worn_mohm is None or (new_mohm is not None and new_mohm < worn_mohm)
        require(holds, "worn_resistance_mohm", "give new_resistance_mohm too, and make it the smaller")
        return self
