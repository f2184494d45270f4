"""The tables of config keys. Defaults, ranges and choices come from the models."""

import json
import typing
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Literal

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from bmsd.config import balancing, charging, estimation, hardware, inverter, limits, outputs, root, sim, vehicle
from bmsd.config.custom_device import Dbc
from bmsd.config.device import Device
from bmsd.config.devices import DEVICES
from bmsd.config.pack import Pack
from docs.tables.markdown import table
from docs.tables.meanings import Meaning, meanings

HEADINGS = ["Key", "Default (range)", "Meaning"]
NO_PRACTICAL_LIMIT = 1e6

SECTIONS: dict[str, type[BaseModel]] = {
    "packs": Pack,
    "nodes": hardware.Node,
    "limits": limits.Limits,
    "delays": limits.Delays,
    "balancing": balancing.Balancing,
    "transfer": balancing.Transfer,
    "charging": charging.Charging,
    "calibration": hardware.Calibration,
    "estimation": estimation.Estimation,
    "sensors": hardware.Sensors,
    "relays": hardware.Relays,
    "gpio": hardware.Gpio,
    "soc_limits": outputs.SocLimits,
    "outputs": outputs.Output,
    "vehicle": vehicle.Vehicle,
    "devices": Device,
    "dbc": Dbc,
    "sharing": charging.Sharing,
    "inverter": inverter.Inverter,
    "poll": root.Poll,
    "history": root.History,
    "remote_control": root.RemoteControl,
    "can": root.Can,
    "sim": sim.Sim,
    "sim.steps": sim.Step,
    "sim.conditions": sim.Conditions,
    "sim.sensor_errors": sim.SensorError,
    "inverter.sim": inverter.InverterSim,
}


def own_meanings(model: type[BaseModel]) -> list[Meaning]:
    """The keys that it inherits from another section are left to that section."""
    found = meanings(model)
    (parent,) = model.__bases__
    return found if parent in (BaseModel, *SECTIONS.values()) else own_meanings(parent) + found


def section(model: type[BaseModel]) -> str:
    return table(HEADINGS, [_row(model, meaning) for meaning in own_meanings(model)])


def drivers() -> str:
    """One table for all drivers, in which those that share a key share its row."""
    users: dict[tuple[str, ...], list[str]] = {}
    for driver, model in DEVICES.items():
        for meaning in () if model in SECTIONS.values() else own_meanings(model):
            users.setdefault(_row(model, meaning), []).append(driver)
    return table(["Driver", *HEADINGS], [(_in_code(names), *row) for row, names in users.items()])


def parts_of(annotation: Any) -> Iterator[Any]:
    """The type itself, and every type within it."""
    yield annotation
    for argument in typing.get_args(annotation):
        yield from parts_of(argument)


def _row(model: type[BaseModel], meaning: Meaning) -> tuple[str, str, str]:
    key = meaning.keys[0]
    field = model.model_fields[key]
    default, bounds = meaning.default or _default(field), _bounds(field)
    sentences = [meaning.text, _choices(field, meaning.text), _dialects(key) if model is inverter.Inverter else ""]
    return _in_code(meaning.keys), f"{default} ({bounds})" if bounds else default, " ".join(sentences)


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default in (None, [], {}):
        return "none"
    text = json.dumps(field.default)
    return f"`{text}`" if isinstance(field.default, str | list) else text.removesuffix(".0")


def _bounds(field: FieldInfo) -> str:
    constraints = list(field.metadata)
    if type(None) in typing.get_args(field.annotation) and len(typing.get_args(field.annotation)) == 2:
        constraints += FieldInfo.from_annotation(typing.get_args(field.annotation)[0]).metadata
    bounds = {
        name: getattr(each, name)
        for each in constraints
        for name in ("ge", "gt", "le", "lt", "max_length")
        if hasattr(each, name)
    }
    if "max_length" in bounds and {list, dict} & set(map(typing.get_origin, parts_of(field.annotation))):
        return f"up to {bounds['max_length']} entries"
    high = bounds.get("le", bounds.get("lt", NO_PRACTICAL_LIMIT))
    if high >= NO_PRACTICAL_LIMIT and not bounds.get("ge", 0) > 1:
        return ""
    high_text = f"{'under ' * ('lt' in bounds)}{high:.10g}"
    return f"{bounds['ge']:g} to {high_text}" if "ge" in bounds else f"up to {high_text}"


def _choices(field: FieldInfo, text: str) -> str:
    """Nothing if the meaning names them all itself."""
    literals = [part for part in parts_of(field.annotation) if typing.get_origin(part) is Literal]
    choices = [json.dumps(choice) for part in literals for choice in typing.get_args(part) if isinstance(choice, str)]
    return "" if all(choice in text for choice in choices) else f"The names are {_in_code(choices)}."


def _dialects(key: str) -> str:
    dialects = [name for name, traits in inverter.TRAITS.items() if key in traits.variants]
    return f"Only for {_in_code(dialects)}." if dialects else ""


def _in_code(names: Iterable[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


TABLES: dict[str, Callable[[], str]] = {
    **{f"keys.{name}": partial(section, model) for name, model in SECTIONS.items()},
    "keys.drivers": drivers,
}
