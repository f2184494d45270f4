"""The part of a node's reply that is read as it arrives. The readings are decoded together, once the round is over."""

from functools import cache

from bmsd.bus.codec import Excerpt, Message, Values
from bmsd.config.hardware import RELAYS

APPLIED = [f"{relay.capitalize()}Applied" for relay in RELAYS]


@cache
def header_of(reply: Message) -> Excerpt:
    return Excerpt(reply, ["Sequence", "Page", "Restarted", "Armed", *APPLIED], _header)


def _header(values: Values) -> tuple[int, int | None, bool] | None:
    """The sequence number, the page, and whether the node has restarted. None if the reply contradicts itself.

    A disarmed node drives no relay. A serial line has no checksum, and one such reply would open the pack.
    """
    if values.get("Armed") == 0 and any(map(values.get, APPLIED)):
        return None
    return values["Sequence"], values.get("Page"), bool(values.get("Restarted"))
