"""Why a relay is open, in words."""

from collections.abc import Mapping, Sequence, Set

from bmsd.config.pack import Pack
from bmsd.core.safety.pack_safety import PackSafety
from bmsd.core.safety.protection import Protection
from bmsd.core.types import BOTH, Cause, Event


def listing(items: Sequence[object], maximum: int = 5) -> str:
    more = f" and {len(items) - maximum} more" if len(items) > maximum else ""
    return ", ".join(map(str, items[:maximum])) + more


def explain_relays(
    pack: Pack, safety: PackSafety, outputs_before: Set[str], holds: Mapping[str, str]
) -> tuple[dict[str, str], list[Event]]:
    """Why each relay that carries current is open, and an event for each that has just moved."""
    whys: dict[str, str] = {}
    events = []
    for relay in pack.relays.carrying:
        is_closed = relay in safety.outputs
        if not is_closed:
            is_precharging = "precharge" in safety.outputs or safety.contactors.is_starting
            whys[relay] = _why_open(relay, safety.protection, holds, is_precharging)
        if is_closed != (relay in outputs_before) and pack.relays.fitted:
            events.append(_relay_event(relay, safety.protection, whys.get(relay)))
    return whys, events


def _why_open(relay: str, protection: Protection, holds: Mapping[str, str], is_precharging: bool) -> str:
    is_on_its_way = relay == "main" or (relay in protection.allowed and relay not in holds)
    if is_precharging and is_on_its_way:
        return "precharging the load"
    if cause := _cause(relay, protection):
        return cause.text
    if protection.waiting_for:
        return f"waiting for {listing(protection.waiting_for)}"
    reasons = (why for direction, why in holds.items() if direction in _directions(relay))
    return next(reasons, "waiting for a full set of readings within limits")


def _relay_event(relay: str, protection: Protection, why: str | None) -> Event:
    """For a relay that has just moved. `why` is None if it has closed."""
    if why is None:
        return Event("close", relay, f"{relay} relay closed")
    return Event("open", relay, f"{relay} relay opened: {why}", _cause(relay, protection))


def _cause(relay: str, protection: Protection) -> Cause | None:
    return next((fault.cause for fault in protection.faults if fault.blocks & _directions(relay)), None)


def _directions(relay: str) -> frozenset[str]:
    return BOTH if relay == "main" else frozenset({relay})
