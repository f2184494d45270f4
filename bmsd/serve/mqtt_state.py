"""The topics under bmsd/, and their payloads. Both are promises: add, but never rename."""

import re
from typing import Any
from urllib.parse import quote

from bmsd.client import Json
from bmsd.serve.temperatures import probes_of, temperatures_of

GATEWAY_KEYS = ("version", "unix_s", "health", "warnings", "cycle", "bus", "buses", "inverter")


def availability_topic(gateway: str) -> str:
    return f"bmsd/{gateway}/availability"


def gateway_topic(gateway: str) -> str:
    return f"bmsd/{gateway}/state"


def bank_topic(gateway: str) -> str:
    return f"bmsd/{gateway}/bank/state"


def pack_topic(gateway: str, pack: str, leaf: str = "state") -> str:
    return f"bmsd/{gateway}/packs/{quote(pack, safe='')}/{leaf}"


def order_topic(gateway: str, pack: str, order: str) -> str:
    return pack_topic(gateway, pack, f"set/{order}")


def orders_filter(gateway: str) -> str:
    return f"bmsd/{gateway}/packs/+/set/+"


def escaped(name: str) -> str:
    """An ID may hold letters, digits, _ and -. Here _ only separates and - only escapes, so no two names meet."""
    return re.sub(r"[^A-Za-z0-9]", lambda match: "-" + match[0].encode().hex("-"), name)


def unrestricted(pack: Json) -> dict[str, float | bool]:
    """The orders that MQTT can give, each with the value that is the same as no order."""
    return {
        "ceiling": 100,
        "charge-current": pack["limits"]["charge_max_a"],
        "discharge-current": pack["limits"]["discharge_max_a"],
        "charge-to-full": False,
    }


def states(gateway: str, status: Json) -> dict[str, Json]:
    """Keyed by topic."""
    stamp = {"unix_s": status["unix_s"]}
    documents = {gateway_topic(gateway): {key: status.get(key) for key in GATEWAY_KEYS}}
    for name, pack in status["packs"].items():
        controls = {"controls": unrestricted(pack) | _ordered(pack)} if status.get("remote_control") else {}
        documents[pack_topic(gateway, name)] = {"name": name} | stamp | _with_discharge(_pack_state(pack)) | controls
    if bank := status.get("bank"):
        documents[bank_topic(gateway)] = stamp | _with_discharge(bank)
    return documents


def urgent_figures(status: Json) -> object:
    """When these change, the state is sent without waiting for the interval."""
    return status["health"], [
        (
            (pack["health"], pack["charge_allowed"], pack["discharge_allowed"]),
            [fault["name"] for fault in pack["faults"]],
            _outputs_on(pack),
            _ordered(pack),
        )
        for pack in status["packs"].values()
    ]


def _ordered(pack: Json) -> Json:
    orders = pack.get("remote_orders", ())  # An older daemon may still be running.
    return {order["name"]: True if order["value"] is None else order["value"] for order in orders}


def _outputs_on(pack: Json) -> dict[str, bool]:
    """By escaped name, which a template can safely hold."""
    return {escaped(name): output["on"] for name, output in pack.get("outputs", {}).items()}


def _with_discharge(state: Json) -> Json:
    """Home Assistant's Energy dashboard takes a battery's power as positive when it discharges."""
    return state | {"discharge_power_w": state["power_w"] and -state["power_w"]}


def _pack_state(pack: Json) -> Json:
    """The pack's status, with its cells cut down to two lists: 200 cells then take 3 kB, not 35."""
    cells_v = [cell["voltage_v"] for cell in pack["cells"]]
    voltage_v, current_a = pack["voltage_v"], pack["current_a"]
    health = pack.get("cell_health", {"findings": []})  # A daemon of 0.1.1 may still be running.
    lowest_v, highest_v = _extremes(cells_v, pack, "cell_v")
    temperatures = temperatures_of(pack)
    lowest_c, highest_c = _extremes(
        [each.temperature_c for each in temperatures if each.is_on_cell], pack, "temperature_c"
    )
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
        "outputs_on": _outputs_on(pack),
        "failing_cells": sorted({finding["cell"] for finding in health["findings"]}),
        "cell_health_text": _cell_health_text(health),
    }


def _cell_health_text(health: Json) -> str:
    if health["findings"]:
        return "; ".join(finding["text"] for finding in health["findings"])
    return str(health.get("verdict", "too little to tell"))  # A daemon of 0.2.0 gives none.


def _extremes(values: list[Any], pack: Json, quantity: str) -> tuple[float | None, float | None]:
    """Unknown if any value is, since the missing one may be the extreme."""
    if all(value is None for value in values):  # Some batteries report only their extremes.
        return pack.get(f"lowest_{quantity}"), pack.get(f"highest_{quantity}")
    return (min(values), max(values)) if None not in values else (None, None)
