"""Reads each config key's meaning from the string under its field. Python drops those, so this reads the source."""

import ast
import inspect
from functools import cache
from itertools import pairwise
from typing import NamedTuple

from pydantic import BaseModel

SHARED = "Each of these"


class Meaning(NamedTuple):
    keys: tuple[str, ...]
    text: str
    default: str  # Empty unless the default is worked out, and so has to be put in words.


@cache
def meanings(model: type[BaseModel]) -> list[Meaning]:
    """For the keys that this class declares itself."""
    (definition,) = ast.parse(inspect.getsource(model)).body
    found, bare_keys = [], []
    for statement, following in pairwise(definition.body):
        if not isinstance(statement, ast.AnnAssign):
            continue
        if not isinstance(following, ast.Expr):
            bare_keys.append(statement.target.id)
            continue
        text, _, default = " ".join(following.value.value.split()).partition(" Default: ")
        keys = (*bare_keys, statement.target.id) if text.startswith(SHARED) else (statement.target.id,)
        found.append(Meaning(keys, text, default.removesuffix(".")))
        bare_keys = []
    return found
