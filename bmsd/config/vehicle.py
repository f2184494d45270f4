"""A vehicle's key and charge plug."""

from typing import Annotated

from pydantic import Field

from bmsd.config.base import Table


class Vehicle(Table):
    """The `vehicle` table. Its two settings say when the current counts as stopped, so that the pack may open."""

    stopped_below_a: Annotated[float, Field(gt=0, le=100)] | None = None
    """A smaller current counts as stopped. Set it above what the DC-DC converter and the heater draw. Default: C/20."""
    stopped_for_s: Annotated[float, Field(ge=1, le=600)] = 5
    """A drive ends once the current has stopped for this long."""
