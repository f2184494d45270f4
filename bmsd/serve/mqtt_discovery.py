"""Home Assistant's device discovery: a device for the gateway, and one for each pack.

A pack's name appears as text only in its device's name. Topics and IDs hold it escaped, and templates not at all.
"""

import math
import re

from bmsd.client import Json
from bmsd.serve.mqtt_state import availability_topic, gateway_topic, pack_topic
from bmsd.serve.temperatures import probes_of

MAX_CELLS_ENABLED = 32  # With more, the cells' entities start disabled, to spare Home Assistant's recorder.
DIAGNOSTIC = {"entity_category": "diagnostic"}
DISABLED = {"enabled_by_default": False}


def _sensor(name: str, value: str, **options: object) -> Json:
    """A null renders as None, which Home Assistant shows as unknown."""
    return {"p": "sensor", "name": name, "value_template": "{{ " + value + " }}", **options}


def _number(name: str, key: str, unit: str | None, device_class: str | None, digits: int) -> Json:
    options = {"unit_of_measurement": unit, "device_class": device_class}
    sensor = _sensor(name, f"value_json.{key}", state_class="measurement", suggested_display_precision=digits)
    return sensor | {option: value for option, value in options.items() if value}


def _flag(name: str, key: str, **options: object) -> Json:
    return _sensor(name, f"'ON' if value_json.{key} else 'OFF'", **options) | {"p": "binary_sensor"}


HEALTH = _sensor("Health", "value_json.health", device_class="enum", options=["ok", "warning", "fault"])
LIFETIME = {"state_class": "total"} | DIAGNOSTIC

# The keys end the unique IDs, so they are promises. A state holds 255 characters at most.
GATEWAY_ENTITIES = {
    "health": HEALTH,
    "warning": _sensor("Warning", "value_json.warnings[0].text[:255] if value_json.warnings else 'no warning'"),
    "missed_cycles": _sensor("Missed cycles", "value_json.cycle.missed", state_class="total_increasing") | DIAGNOSTIC,
}
PACK_ENTITIES = {
    "health": HEALTH,
    "summary": _sensor("Summary", "value_json.summary[:255]"),
    "fault": _flag("Fault", "faults", device_class="problem"),
    "failing_cell": _flag("Failing cell", "failing_cells", device_class="problem"),
    "cell_health": _sensor("Cell health", "value_json.cell_health_text[:255]"),
    "charge_allowed": _flag("Charge allowed", "charge_allowed"),
    "discharge_allowed": _flag("Discharge allowed", "discharge_allowed"),
    "balancing": _flag("Balancing", "balancing_cells"),
    "soc": _number("State of charge", "soc_pct", "%", "battery", 0),
    "voltage": _number("Voltage", "voltage_v", "V", "voltage", 2),
    "current": _number("Current", "current_a", "A", "current", 2),
    "power": _number("Power", "power_w", "W", "power", 0),
    "remaining_energy": _number("Remaining energy", "remaining_wh", "Wh", "energy_storage", 0),
    "lowest_cell": _number("Lowest cell", "lowest_cell_v", "V", "voltage", 3),
    "highest_cell": _number("Highest cell", "highest_cell_v", "V", "voltage", 3),
    "cell_spread": _number("Cell spread", "spread_mv", "mV", "voltage", 0),
    "lowest_temperature": _number("Lowest temperature", "lowest_temperature_c", "°C", "temperature", 1),
    "highest_temperature": _number("Highest temperature", "highest_temperature_c", "°C", "temperature", 1),
    "charge_limit": _number("Charge limit", "charge_limit_a", "A", "current", 1),
    "discharge_limit": _number("Discharge limit", "discharge_limit_a", "A", "current", 1),
    "soh": _number("State of health", "soh_pct", "%", None, 0) | DIAGNOSTIC,
    "cycles": _number("Cycles", "cycles", None, None, 1) | LIFETIME,
    "charged": _number("Charged", "charged_ah", "Ah", None, 1) | LIFETIME,
    "discharged": _number("Discharged", "discharged_ah", "Ah", None, 1) | LIFETIME,
    # Few packs have these sensors.
    "ambient": _number("Ambient temperature", "ambient_c", "°C", "temperature", 1) | DIAGNOSTIC | DISABLED,
    "load_voltage": _number("Load voltage", "load_voltage_v", "V", "voltage", 2) | DIAGNOSTIC | DISABLED,
    "isolation": _number("Isolation", "isolation_ohm", "Ω", None, 0) | DIAGNOSTIC | DISABLED,
}


def layout(status: Json) -> object:
    """All that discovery depends on: when it changes, discovery is sent again."""
    return status["version"], [
        (name, pack["chemistry"], len(pack["cells"]), [(probe.sensor, probe.role) for probe in probes_of(pack)])
        for name, pack in status["packs"].items()
    ]


def discovery(prefix: str, gateway: str, interval_s: float, status: Json) -> dict[str, Json]:
    """Keyed by topic. The gateway comes first, since the packs refer to it."""
    # Availability covers a gateway that is gone; this covers a pack that has left the config.
    expiry = {"expire_after": math.ceil(3 * interval_s + 30)}

    def device(device_id: str, topic: str, entities: dict[str, Json], **details: str) -> dict[str, Json]:
        config = {
            "dev": {"identifiers": [device_id], "sw_version": status["version"], **details},
            "o": {"name": "bmsd", "sw_version": status["version"]},
            "state_topic": topic,
            "availability_topic": availability_topic(gateway),
            "cmps": {key: entity | expiry | {"unique_id": f"{device_id}_{key}"} for key, entity in entities.items()},
        }
        return {f"{prefix}/device/{device_id}/config": config}

    gateway_id = f"bmsd_{gateway}_gateway"
    configs = device(gateway_id, gateway_topic(gateway), GATEWAY_ENTITIES, name=f"bmsd {gateway}", model="Gateway")
    for name, pack in status["packs"].items():
        configs |= device(
            f"bmsd_{gateway}_pack_{_escaped(name)}",
            pack_topic(gateway, name),
            PACK_ENTITIES | _cell_entities(len(pack["cells"])) | _probe_entities(pack),
            name=f"Battery {name}",
            model=f"{len(pack['cells'])}S {pack['chemistry']}",
            via_device=gateway_id,
        )
    return configs


def _cell_entities(cells: int) -> dict[str, Json]:
    options = DIAGNOSTIC | (DISABLED if cells > MAX_CELLS_ENABLED else {})
    return {
        f"cell_{index + 1}": _number(f"Cell {index + 1}", f"cell_voltages_v[{index}]", "V", "voltage", 3) | options
        for index in range(cells)
    }


def _probe_entities(pack: Json) -> dict[str, Json]:
    entities = {}
    for index, probe in enumerate(probes_of(pack)):
        name = f"Temperature {probe.sensor} ({probe.role})"
        entities[f"probe_{probe.sensor}"] = _number(name, f"probes[{index}].temperature_c", "°C", "temperature", 1)
    return entities


def _escaped(name: str) -> str:
    """An ID may hold letters, digits, _ and -. Here _ only separates and - only escapes, so no two names meet."""
    return re.sub(r"[^A-Za-z0-9]", lambda match: "-" + match[0].encode().hex("-"), name)
