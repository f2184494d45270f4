"""The DBC files that ship with bmsd, for the drivers."""

from bmsd.bus.codec import Message, read_dbc
from bmsd.paths import SHIPPED


def shipped_dbc(name: str) -> dict[str, Message]:
    """The messages of dbc/NAME.dbc, by their names."""
    return read_dbc(SHIPPED / "dbc" / f"{name}.dbc")
