"""The keys of an Elcon or TC charger."""

from typing import Annotated, Literal

from pydantic import Field

from bmsd.config.device import Device


class Elcon(Device):
    """An Elcon or TC charger."""

    address: Literal[0xE5, 0xE7, 0xE8, 0xE9] = 0xE5
    """The charger's address: 0xE5, 0xE7, 0xE8 or 0xE9. Default: 0xE5."""
    max_age_s: Annotated[float, Field(ge=1.5, le=30)] | None = None
    """The charger counts as lost after this silence. It sends once a second. Default: 3.5."""

    BITRATE = None  # It is sold with either.
