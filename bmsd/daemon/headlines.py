"""What is wrong, in a few words. They hold no reading, so they stay true for as long as the alarm is active."""

from bmsd.core.control.overrides import OPERATOR_HOLD
from bmsd.core.control.welds import WELDS
from bmsd.core.controller import Controller
from bmsd.core.types import Decision, Fault

ALL_IS_WELL = "all cells and sensors are within limits"
# An alarm's title is its name, but for these. The name of `outputs_dropped` would say that the relays are open.
TITLES = {"outputs_dropped": "restart or command timeout", "locked_out": "locked out for service"}
UNNAMED_SUBJECTS = ("pack", "bus", "vehicle", "plug")


def headline_of(decision: Decision, controller: Controller) -> str:
    """The worst thing that is wrong with a pack, or that nothing is."""
    # A weld comes first, above all before a lock-out, which would suggest that the pack is safe to work on.
    faults = sorted(decision.faults, key=lambda fault: (fault.cause.name not in WELDS, not fault.latched))
    titles = [fault_title(fault, controller) for fault in faults]
    titles = titles or [without_claim(why) for why in unusual_stops(decision)[:1]]
    titles += [title_of(cause.name, cause.subject, False, controller) for cause in decision.warnings]
    more = f", and {len(titles) - 1} more" if len(titles) > 1 else ""
    return capitalised(titles[0] + more if titles else ALL_IS_WELL)


def unusual_stops(decision: Decision) -> list[str]:
    """Standing by for another pack, or pausing to balance, is nothing wrong. An operator's hold needs remembering."""
    return [why for why in decision.why_open.values() if why == OPERATOR_HOLD or why not in decision.holds.values()]


def without_claim(reason: str) -> str:
    """A reason for a stop, which does not say that any relay is open."""
    return "on hold by an operator's order" if reason == OPERATOR_HOLD else reason


def present_reason(why_open: str, decision: Decision, controller: Controller) -> str:
    """Where a fault is the reason, its title takes the place of its text, which has the reading at the trip."""
    return next((fault_title(each, controller) for each in decision.faults if each.cause.text == why_open), why_open)


def fault_title(fault: Fault, controller: Controller) -> str:
    return title_of(fault.cause.name, fault.cause.subject, True, controller)


def title_of(name: str, subject: str, is_fault: bool, controller: Controller) -> str:
    """Such as "cell over-voltage (cell 3)". A warning shares its name with the fault that it comes before."""
    title = TITLES.get(name) or name.replace("over_", "over-").replace("under_", "under-").replace("_", " ")
    if not is_fault and any(rule.name == name and rule.threshold for rule in controller.protection.rules):
        title = f"close to {title}"
    if subject in title or subject in UNNAMED_SUBJECTS:
        return title
    return f"{title}: {subject}" if "(" in subject or ":" in subject else f"{title} ({subject})"


def daemon_title(name: str) -> str:
    return capitalised(f"{name.replace('_', ' ')} warning")


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]
