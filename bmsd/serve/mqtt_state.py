"""The topics under bmsd/, and their payloads. Both are promises: add, but never rename."""

from typing import Any
from urllib.parse import quote

from bmsd.client import Json
from bmsd.serve.temperatures import probes_of, temperatures_of

GATEWAY_KEYS = ("version", "unix_s", "health", "warnings", "cycle", "bus", "buses", "inverter")


def availability_topic(gateway: str) -> str:
    return f"bmsd/{gateway}/availability"


def gateway_topic(gateway: str) -> str:
    return f"bmsd/{gateway}/state"


def pack_topic(gateway: str, pack: str) -> str:
    return f"bmsd/{gateway}/packs/{quote(pack, safe='')}/state"


def states(gateway: str, status: Json) -> dict[str, Json]:
    """Keyed by topic."""
    return {gateway_topic(gateway): {key: status.get(key) for key in GATEWAY_KEYS}} | {
        pack_topic(gateway, name): {"name": name, "unix_s": status["unix_s"]} | _pack_state(pack)
        for name, pack in status["packs"].items()
    }


def headlines(status: Json) -> object:
    """When these change, the state is sent without waiting for the interval."""
    return status["health"], [
        (pack["health"], pack["charge_allowed"], pack["discharge_allowed"], [fault["name"] for fault in pack["faults"]])
        for pack in status["packs"].values()
    ]


def _pack_state(pack: Json) -> Json:
    """The pack's status, with its cells cut down to two lists: 200 cells then take 3 kB, not 35."""
    cells_v = [cell["voltage_v"] for cell in pack["cells"]]
    voltage_v, current_a = pack["voltage_v"], pack["current_a"]
    health = pack.get("cell_health", {"findings": [], "limits": {}})  # A daemon of 0.1.1 may still be running.
    lowest_v, highest_v = _extremes(cells_v)
    temperatures = temperatures_of(pack)
    lowest_c, highest_c = _extremes([each.temperature_c for each in temperatures if each.is_on_cell])
    return {key: value for key, value in pack.items() if key not in ("cells", "temperature_roles")} | {
        # A probe leaves a null behind, so that each sensor on the cells keeps its released place in the list.
        "temperatures_c": [each.temperature_c if each.is_on_cell else None for each in temperatures],
        "probes": [probe._asdict() for probe in probes_of(pack)],
        "power_w": None if None in (voltage_v, current_a) else round(voltage_v * current_a, 2),
        "lowest_cell_v": lowest_v,
        "highest_cell_v": highest_v,
        "lowest_temperature_c": lowest_c,
        "highest_temperature_c": highest_c,
        "cell_voltages_v": cells_v,
        "balancing_cells": [cell["cell"] for cell in pack["cells"] if cell["balancing"]],
        "failing_cells": sorted({finding["cell"] for finding in health["findings"]}),
        "cell_health_text": _cell_health_text(health),
    }


def _cell_health_text(health: Json) -> str:
    if health["findings"]:
        return "; ".join(finding["text"] for finding in health["findings"])
    if not health["limits"]:
        return "too little to tell"
    return "no cell stands out" + "".join(f"; cannot tell {name}" for name in health["cannot_tell"])


def _extremes(values: list[Any]) -> tuple[float | None, float | None]:
    """Unknown if any value is, since the missing one may be the extreme."""
    return (min(values), max(values)) if values and None not in values else (None, None)
