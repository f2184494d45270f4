"""Reads a TOML file into a model."""

import re
import sys
import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from bmsd.config.mistakes import describe
from bmsd.config.toml_limits import check_toml_limits
from bmsd.config.toml_syntax import syntax_advice
from bmsd.errors import UserError
from bmsd.text import decode, encoding_of, is_binary, read_limited

MAX_FILE_BYTES = 1_000_000
MAX_PROBLEMS_SHOWN = 10

Model = TypeVar("Model", bound=BaseModel)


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
        raise UserError(f"{source}: not valid TOML: {syntax_advice(error, text)}") from None
    try:
        return model.model_validate(document, context={"folder": folder})
    except ValidationError as error:
        problems = describe(error, model, document)[:MAX_PROBLEMS_SHOWN]
        raise UserError("\n".join(f"{source}: {problem}" for problem in problems)) from None
