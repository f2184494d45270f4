"""Reads a TOML file into a model, and words every refusal as file, key, value and remedy."""

import json
import re
import sys
import tomllib
import typing
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from bmsd.config.base import SettingError, suggestion
from bmsd.config.toml_limits import check_toml_limits
from bmsd.errors import UserError
from bmsd.text import decode, encoding_of, is_binary, read_limited

MAX_FILE_BYTES = 1_000_000
MAX_PROBLEMS_SHOWN = 10
MAX_PROBLEMS_DESCRIBED = 100  # Several may be about one setting, and are shown as one.

Model = TypeVar("Model", bound=BaseModel)

_REMEDIES = {
    "missing": "this key is required; add it",
    "float_type": "write a number, with no quotes or unit",
    "int_type": "write a whole number, with no quotes or decimal point",
    "bool_type": "write true or false, with no quotes",
    "string_type": "write text in quotes",
    "list_type": "write a list in square brackets",
    "dict_type": "write this as a table",
    "model_type": "write this as a table",
    "path_type": "write a file name in quotes",
    "finite_number": "write a finite number",
    "greater_than": "use more than {gt:g}",
    "greater_than_equal": "use {ge:g} or more",
    "less_than": "use less than {lt:g}",
    "less_than_equal": "use {le:g} or less",
    "literal_error": "use {expected}",
    "too_short": "give at least {min_length}",
    "too_long": "give at most {max_length}",
}


def load(model: type[Model], path: Path, may_be_pipe: bool = False) -> Model:
    try:
        content = read_limited(path, MAX_FILE_BYTES, may_be_pipe)
    except OSError as error:
        raise UserError(f"{path}: cannot be read: {error.strerror}") from None
    if is_binary(content):
        raise UserError(f"{path}: not a text file; save it as plain text, in UTF-8")
    if number := _first_guessed_line(content):
        remark = "not UTF-8, so read as Windows-1252; save the file as UTF-8 if a name comes out wrong"
        print(f"bmsd: {path}, line {number}: {remark}", file=sys.stderr)
    # Settings pasted from a web page bring no-break spaces, which TOML refuses and nobody can see.
    text = re.sub(r"""("[^"\n]*"|'[^'\n]*')|\xa0""", lambda match: match[1] or " ", decode(content))
    return parse(model, text, str(path), path.parent)


def _first_guessed_line(content: bytes) -> int | None:
    """Where a setting, and not just a comment, depends on which code page the file is in."""
    for number, line in enumerate(content.splitlines() if encoding_of(content).startswith("utf-8") else (), 1):
        try:
            line.partition(b"#")[0].decode()
        except UnicodeError:
            return number
    return None


def parse(model: type[Model], text: str, source: str, folder: Path = Path()) -> Model:
    check_toml_limits(text, source)
    try:
        document = tomllib.loads(text)
    except ValueError as error:
        raise UserError(f"{source}: not valid TOML: {error}") from None
    try:
        return model.model_validate(document, context={"folder": folder})
    except ValidationError as error:
        first_errors = error.errors(include_url=False)[:MAX_PROBLEMS_DESCRIBED]
        problems = dict(_describe(problem, model, document) for problem in reversed(first_errors))
        lines = [f"{source}: {setting}: {remedy}" for setting, remedy in reversed(problems.items())]
        raise UserError("\n".join(lines[:MAX_PROBLEMS_SHOWN])) from None


def _describe(problem: ErrorDetails, model: type[BaseModel], document: dict[str, Any]) -> tuple[str, str]:
    location, context = list(problem["loc"]), problem.get("ctx", {})
    if isinstance(cause := context.get("error"), SettingError):
        location += filter(None, cause.key.split("."))
        remedy = str(cause)
    elif problem["type"] == "extra_forbidden":
        remedy = f"unknown key; {suggestion(str(location[-1]), _keys_at(model, location[:-1]))}"
    elif problem["type"] in _REMEDIES:
        remedy = _REMEDIES[problem["type"]].format(**context)
    else:
        remedy = problem["msg"]
    return _setting_at(document, location), remedy


def _setting_at(document: Any, location: list[str | int]) -> str:
    """`packs.main.cells = 4`, or the key alone if it holds a table or is not in the file."""
    key, value = "", document
    for part in location:
        if isinstance(value, list) and isinstance(part, int):
            key, value = f"{key}[{part + 1}]", value[part]
        elif isinstance(value, dict | None):  # Past a plain value, pydantic names the types it tried.
            key, value = f"{key}.{part}", (value or {}).get(part)
    key = key.removeprefix(".")
    if isinstance(value, dict | None):
        return key
    return f"{key} = {json.dumps(value, default=str, ensure_ascii=False)[:80]}"


def _keys_at(model: type[BaseModel], location: list[str | int]) -> list[str]:
    parts = iter(location)
    for part in parts:
        annotation = model.model_fields[str(part)].annotation
        while not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
            origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
            if origin in (list, dict):
                next(parts)  # The index, or the name.
            annotation = arguments[-1] if origin is dict else arguments[0]
        model = annotation
    return list(model.model_fields)
