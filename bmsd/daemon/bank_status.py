"""Several packs as one bank, for the status document."""

from statistics import fmean

from bmsd.client import Json
from bmsd.config.root import Config

SUMS = ("power_w", "remaining_wh", "charged_wh", "discharged_wh", "charged_today_wh", "discharged_today_wh")
NET_FRACTION = 0.1  # With less than this of their power left over, the packs only feed one another.


def bank_status(config: Config, packs: list[Json]) -> Json:
    """A figure is unknown if any pack's is. Currents add up only where the packs are in parallel."""
    bank: Json = {name: _total(packs, name) for name in SUMS}
    socs_pct = [pack["soc_pct"] for pack in packs]
    weights_wh = [pack["nominal_wh"] for pack in packs]
    bank["soc_pct"] = None if None in socs_pct else round(fmean(socs_pct, weights_wh), 2)
    bank["current_a"] = _total(packs, "current_a") if config.sharing and config.sharing.mode == "parallel" else None
    state, doing = _activity(packs, bank["power_w"])
    may_charge, may_discharge = (sum(pack[f"{way}_allowed"] for pack in packs) for way in ("charge", "discharge"))
    text = f"{doing}; {may_charge} of {len(packs)} may charge, {may_discharge} may discharge"
    return bank | {"state": state, "text": text}


def _total(packs: list[Json], name: str) -> float | None:
    values = [pack[name] for pack in packs]
    return None if None in values else round(float(sum(values)), 3)


def _activity(packs: list[Json], power_w: float | None) -> tuple[str, str]:
    if power_w is None:
        return "unknown", "The power is not known"
    if all(pack["activity"]["state"] == "resting" for pack in packs):
        return "resting", "At rest"
    if abs(power_w) <= NET_FRACTION * sum(abs(pack["power_w"]) for pack in packs):
        return "exchanging", "Some packs take what the others give"
    state = "charging" if power_w > 0 else "discharging"
    power = f"{abs(power_w) / 1000:.2f} kW" if abs(power_w) >= 1000 else f"{abs(power_w):.1f} W"
    return state, f"{state.capitalize()} at {power}"
