"""A vehicle's key and charge plug."""

from typing import Annotated

from pydantic import Field

from bmsd.config.base import Table


class Vehicle(Table):
    """The `vehicle` table. Its two settings say when the current counts as stopped, so that the pack may open."""

    stopped_below_a: Annotated[float, Field(gt=0, le=100)] | None = None
    stopped_for_s: Annotated[float, Field(ge=1, le=600)] = 5
