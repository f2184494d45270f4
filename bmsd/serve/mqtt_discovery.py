"""Home Assistant's device discovery: a device for the gateway, and one for each pack.

A pack's name appears as text only in its device's name. Topics and IDs hold it escaped, and templates not at all.
"""

import math
import re

from bmsd.client import Json
from bmsd.serve.mqtt_state import availability_topic, gateway_topic, pack_topic
from bmsd.serve.temperatures import probes_of
from bmsd.signals import SIGNALS, Entity, Signal

MAX_CELLS_ENABLED = 32  # With more, the cells' entities start disabled, to spare Home Assistant's recorder.
DIAGNOSTIC = {"entity_category": "diagnostic"}
DISABLED = {"enabled_by_default": False}
LIFETIME = DIAGNOSTIC | {"state_class": "total"}
KINDS: dict[str, Json] = {"diagnostic": DIAGNOSTIC, "lifetime": LIFETIME, "rare": DIAGNOSTIC | DISABLED}
CLASSES = {"V": "voltage", "mV": "voltage", "A": "current", "W": "power", "Wh": "energy_storage", "°C": "temperature"}


def _sensor(name: str, value: str, **options: object) -> Json:
    """A null renders as None, which Home Assistant shows as unknown."""
    return {"p": "sensor", "name": name, "value_template": "{{ " + value + " }}", **options}


def _number(name: str, key: str, unit: str | None, device_class: str | None, digits: int) -> Json:
    options = {"unit_of_measurement": unit, "device_class": device_class}
    sensor = _sensor(name, f"value_json.{key}", state_class="measurement", suggested_display_precision=digits)
    return sensor | {option: value for option, value in options.items() if value}


def _flag(name: str, key: str, **options: object) -> Json:
    return _sensor(name, f"'ON' if value_json.{key} else 'OFF'", **options) | {"p": "binary_sensor"}


def _entity(signal: Signal, entity: Entity) -> Json:
    if signal.unit is None:
        return _flag(entity.title, signal.name, **KINDS.get(entity.kind, {}))
    device_class = "battery" if signal.name == "soc_pct" else CLASSES.get(signal.unit)
    return _number(entity.title, signal.name, signal.unit, device_class, entity.digits) | KINDS.get(entity.kind, {})


HEALTH = _sensor("Health", "value_json.health", device_class="enum", options=["ok", "warning", "fault"])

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
    "balancing": _flag("Balancing", "balancing_cells"),
} | {signal.entity.key: _entity(signal, signal.entity) for signal in SIGNALS if signal.entity}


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
