"""Why a relay is open, in words."""

from collections.abc import Mapping, Sequence

from bmsd.core.protect import Protection
from bmsd.core.types import BOTH, Cause, Event


def listing(items: Sequence[object], most: int = 5) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more


def why_open(relay: str, protection: Protection, holds: Mapping[str, str], is_precharging: bool) -> str:
    if relay != "charge" and is_precharging:
        return "precharging the load"
    if cause := _cause(relay, protection):
        return cause.text
    if protection.waiting_for:
        return f"waiting for {listing(protection.waiting_for)}"
    reasons = (why for direction, why in holds.items() if direction in _directions(relay))
    return next(reasons, "waiting for a full set of readings within limits")


def relay_event(relay: str, protection: Protection, why: str | None) -> Event:
    """For a relay that has just moved. `why` is None if it has closed."""
    if why is None:
        return Event("close", relay, f"{relay} relay closed")
    return Event("open", relay, f"{relay} relay opened: {why}", _cause(relay, protection))


def _cause(relay: str, protection: Protection) -> Cause | None:
    return next((fault.cause for fault in protection.faults if fault.blocks & _directions(relay)), None)


def _directions(relay: str) -> frozenset[str]:
    return BOTH if relay == "main" else frozenset({relay})
