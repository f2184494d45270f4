"""Home Assistant's device discovery: a device for the gateway, one for each pack, and one for a bank of several.

A user's name for a pack or an output appears as text only in a name. Topics, IDs and templates hold it escaped.
"""

import math

from bmsd.client import Json
from bmsd.config.outputs import MIN_SOC_WINDOW_PCT
from bmsd.serve.mqtt_state import (
    availability_topic,
    bank_topic,
    escaped,
    gateway_topic,
    order_topic,
    pack_topic,
    states,
    unrestricted,
)
from bmsd.serve.temperatures import probes_of
from bmsd.signals import SIGNALS, Entity, Signal

MAX_CELLS_ENABLED = 32  # With more, the cells' entities start disabled, to spare Home Assistant's recorder.
DIAGNOSTIC = {"entity_category": "diagnostic"}
DISABLED = {"enabled_by_default": False}
LIFETIME = DIAGNOSTIC | {"state_class": "total"}
# A counter steps back after a crash or a restore. As total_increasing, a step of over 10 % would count as a new
# meter, and all that is left would be added again.
ENERGY = {"device_class": "energy", "state_class": "total"}
KINDS: dict[str, Json] = {
    "diagnostic": DIAGNOSTIC,
    "lifetime": LIFETIME,
    "rare": DIAGNOSTIC | DISABLED,
    "energy": ENERGY,
}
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
DISCHARGE_POWER = _number("Discharge power", "discharge_power_w", "W", "power", 0)
VEHICLE_MODE = _sensor("Vehicle mode", "value_json.vehicle.mode")
CEILING = _sensor("Ceiling in force", "value_json.soc_limits.ceiling_pct or 100", unit_of_measurement="%")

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
}


def layout(status: Json) -> object:
    """All that discovery depends on: when it changes, discovery is sent again."""
    return status["version"], [
        (name, pack["chemistry"], len(pack["cells"]), _optional_entities(pack), _controls("", name, status))
        for name, pack in status["packs"].items()
    ]


def discovery(prefix: str, gateway: str, interval_s: float, status: Json) -> dict[str, Json]:
    """Keyed by topic. The gateway comes first, since the packs refer to it."""
    # Availability covers a gateway that is gone; this covers a pack that has left the config.
    expiry = {"expire_after": math.ceil(3 * interval_s + 30)}

    def component(entity: Json, unique_id: str) -> Json:
        return entity | ({} if "command_topic" in entity else expiry) | {"unique_id": unique_id}

    def device(device_id: str, topic: str, entities: dict[str, Json], **details: str) -> dict[str, Json]:
        config = {
            "dev": {"identifiers": [device_id], "sw_version": status["version"], **details},
            "o": {"name": "bmsd", "sw_version": status["version"]},
            "state_topic": topic,
            "availability_topic": availability_topic(gateway),
            "cmps": {key: component(entity, f"{device_id}_{key}") for key, entity in entities.items()},
        }
        return {f"{prefix}/device/{device_id}/config": config}

    documents = states(gateway, status)
    gateway_id = f"bmsd_{gateway}_gateway"
    configs = device(gateway_id, gateway_topic(gateway), GATEWAY_ENTITIES, name=f"bmsd {gateway}", model="Gateway")
    for name, pack in status["packs"].items():
        configs |= device(
            f"bmsd_{gateway}_pack_{escaped(name)}",
            pack_topic(gateway, name),
            PACK_ENTITIES
            | _figures(documents[pack_topic(gateway, name)])
            | _cell_entities(len(pack["cells"]))
            | _optional_entities(pack)
            | _controls(gateway, name, status),
            name=f"Battery {name}",
            model=f"{len(pack['cells'])}S {pack['chemistry']}",
            via_device=gateway_id,
        )
    if status.get("bank"):
        details = {"name": "Battery bank", "model": f"{len(status['packs'])} packs", "via_device": gateway_id}
        configs |= device(
            f"bmsd_{gateway}_bank", bank_topic(gateway), _figures(documents[bank_topic(gateway)]), **details
        )
    return configs


def _figures(state: Json) -> dict[str, Json]:
    """An entity for each signal in this state. The bank has only a few, and an older daemon lacks some."""
    signals = [signal for signal in SIGNALS if signal.name in state]
    entities = {signal.entity.key: _entity(signal, signal.entity) for signal in signals if signal.entity}
    return entities | {"discharge_power": DISCHARGE_POWER}


def _optional_entities(pack: Json) -> dict[str, Json]:
    entities = _probe_entities(pack)
    for name in pack.get("outputs", ()):
        entities[f"output_{escaped(name)}"] = _flag(f"Output {name}", f"outputs_on['{escaped(name)}']")
    if "locked_out" in pack:
        entities["locked_out"] = _flag("Locked out", "locked_out")
    if "soc_limits" in pack:
        has_ceiling = pack["soc_limits"]["max_pct"] < 100 or pack["soc_limits"]["ceiling_pct"]
        entities["ceiling"] = CEILING | ({} if has_ceiling else DISABLED)
    if pack.get("vehicle"):
        entities["vehicle_mode"] = VEHICLE_MODE
    return entities


def _controls(gateway: str, name: str, status: Json) -> dict[str, Json]:
    """Each shows the order in force, or else the value that restricts nothing."""
    if not status.get("remote_control"):
        return {}
    pack = status["packs"][name]

    def number(order: str, title: str, unit: str, low: float, step: float) -> Json:
        limits = {"min": low, "max": unrestricted(pack)[order], "step": step, "mode": "box"}
        return _sensor(title, f"value_json.controls['{order}']", p="number", unit_of_measurement=unit, **limits)

    controls = {
        "ceiling": number("ceiling", "Charge ceiling", "%", pack["soc_limits"]["min_pct"] + MIN_SOC_WINDOW_PCT, 1),
        "charge-current": number("charge-current", "Max charge current", "A", 0, 0.1),
        "discharge-current": number("discharge-current", "Max discharge current", "A", 0, 0.1),
        "charge-to-full": _flag("Charge to full", "controls['charge-to-full']") | {"p": "switch"},
    }
    return {
        f"set_{order.replace('-', '_')}": control | {"command_topic": order_topic(gateway, name, order)}
        for order, control in controls.items()
    }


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
