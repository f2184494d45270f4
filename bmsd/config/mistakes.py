"""Words each value that a model refuses: its key, its value, what is wrong and what to do."""

import difflib
import json
import re
import typing
from collections.abc import Iterator
from typing import Any

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from bmsd.config.base import SettingError, suggestion
from bmsd.config.cell_model import CellModel
from bmsd.config.device import Device
from bmsd.config.devices import DEVICES

MAX_PROBLEMS_DESCRIBED = 100  # Several may be about one setting, and are shown as one.
MAX_HEADINGS_SHOWN = 3
TYPO_SIMILARITY = 0.85

Location = list[str | int]

_TYPE_NAME = re.compile(r"\[key\]|(constrained-)?(str|int|float)|(dict|literal)\[.*")
_REMEDIES = {
    "missing": "this key is required; add it",
    "float_type": "write a number, with no quotes or unit",
    "int_type": "write a whole number, with no quotes or decimal point",
    "int_parsing": "write the number of a cell, a sensor or a node before the equals sign",
    "bool_type": "write true or false, with no quotes",
    "string_type": "write text in quotes",
    "string_too_long": "too long; use at most {max_length} characters",
    "list_type": "write a list in square brackets",
    "dict_type": "write this as a table",
    "model_type": "write this as a table",
    "path_type": "write a file name in quotes",
    "finite_number": "write a finite number",
    "greater_than": "too low; use more than {gt:.10g}",
    "greater_than_equal": "too low; use {ge:.10g} or more",
    "less_than": "too high; use less than {lt:.10g}",
    "less_than_equal": "too high; use {le:.10g} or less",
    "literal_error": "unknown choice; use {expected}",
    "too_short": "too few entries; give at least {min_length}",
    "too_long": "too many entries; give at most {max_length}",
}


def describe(error: ValidationError, model: type[BaseModel], document: dict[str, Any]) -> list[str]:
    """One line for each setting that is wrong."""
    remedies: dict[str, str] = {}
    for problem in error.errors(include_url=False)[:MAX_PROBLEMS_DESCRIBED]:
        location = _keys_of(problem)
        if isinstance(problem["input"], dict) and problem["loc"][-1:] == ("constrained-float",):
            continue  # It may be a number or a table. It is a table, and another problem says what is wrong in it.
        if isinstance(cause := problem.get("ctx", {}).get("error"), SettingError):
            remedies.setdefault(_setting_at(document, [*location, *filter(None, cause.key.split("."))]), str(cause))
        else:
            remedies.setdefault(_setting_at(document, location), _remedy(problem, location, model, document))
    return [f"{setting}: {remedy}" for setting, remedy in remedies.items()]


def _keys_of(problem: ErrorDetails) -> Location:
    """Its location, without the names that pydantic adds for the types that it tried."""
    is_as_written = problem["type"] == "extra_forbidden"
    return [part for part in problem["loc"] if is_as_written or not _TYPE_NAME.fullmatch(str(part))]


def _remedy(problem: ErrorDetails, location: Location, model: type[BaseModel], document: dict[str, Any]) -> str:
    kind, given = problem["type"], problem["input"]
    heading = ".".join(part for part in location if isinstance(part, str))
    if kind == "extra_forbidden":
        return _unknown_key(str(location[-1]), _table_at(model, document, location[:-1]), model)
    if kind == "list_type" and isinstance(given, dict):
        return f"this is a list; write its heading with double brackets, as in [[{heading}]]"
    if kind == "missing" and heading == "packs":
        return "this key is required; add a [packs.main] table with chemistry, cells and capacity_ah"
    if kind == "model_type" and len(location) > 1 and location[-2] in ("packs", "buses", "outputs"):
        return f"write this as a table with a name of your own, as in [{heading.rpartition('.')[0]}.NAME]"
    return _REMEDIES[kind].format(**problem.get("ctx", {})) if kind in _REMEDIES else problem["msg"]


def _unknown_key(key: str, table: type[BaseModel], model: type[BaseModel]) -> str:
    """It is misspelt, or else it may be under the wrong heading."""
    tables = dict(_tables(model))
    homes = [".".join(path) for path, each in tables.items() if key in each.model_fields]
    if not homes or difflib.get_close_matches(key, table.model_fields, cutoff=TYPO_SIMILARITY):
        return f"unknown key; {suggestion(key, table.model_fields)}"
    if headings := [".".join(path) for path in tables if path[-1:] == (key,) or path[-2:] == (key, "NAME")]:
        return f"unknown key here; the table of that name is [{headings[0]}]"
    return f"unknown key here; it is a key of [{'] and ['.join(homes[:MAX_HEADINGS_SHOWN])}]"


def _tables(model: type[BaseModel], path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], type[BaseModel]]]:
    """The model and every table within it, each with the parts of its heading."""
    yield path, model
    for key, field in model.model_fields.items():
        table, container = _inner_table(field.annotation)
        if table and table is not CellModel:  # That is a file of its own.
            yield from _tables(table, (*path, key, "NAME") if container is dict else (*path, key))


def _inner_table(annotation: Any) -> tuple[type[BaseModel] | None, type | None]:
    """The table that a key holds, if any, and whether it holds a list or a dict of them."""
    container = None
    while arguments := typing.get_args(annotation):
        origin = typing.get_origin(annotation)
        container = origin if origin in (list, dict) else container
        annotation = arguments[-1] if origin is dict else arguments[0]
    is_table = isinstance(annotation, type) and issubclass(annotation, BaseModel)
    return annotation if is_table else None, container


def _table_at(model: type[BaseModel], value: Any, location: Location) -> type[BaseModel]:
    parts = iter(location)
    for part in parts:
        table, container = _inner_table(model.model_fields[str(part)].annotation)
        assert table
        value = value[part][next(parts)] if container else value[part]
        model = DEVICES[value["driver"]] if table is Device else table
    return model


def _setting_at(document: Any, location: Location) -> str:
    """`packs.main.cells = 4`, or the key alone if it holds a table or is not in the file."""
    key, value = "", document
    for part in location:
        if isinstance(value, list) and isinstance(part, int):
            key, value = f"{key}[{part + 1}]", value[part]
        elif isinstance(value, dict | None):
            key, value = f"{key}.{part}", (value or {}).get(part)
    key = key.removeprefix(".")
    if isinstance(value, dict | None):
        return key
    return f"{key} = {json.dumps(value, default=str, ensure_ascii=False)[:80]}"
