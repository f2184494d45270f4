"""What every table of the config has in common.

The string under each key is its meaning in docs/reference.md; run `make docs` after changing one. It may end with
"Default: ..." where the default is worked out. One that begins "Each of these" also serves the bare keys above it.
"""

import difflib
from collections.abc import Collection

from pydantic import BaseModel, ConfigDict


class Table(BaseModel):
    """One TOML table. It is immutable, and refuses unknown keys and values of the wrong type."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class SettingError(ValueError):
    """A value that is wrong in the light of others. `key` is relative to the table being validated."""

    def __init__(self, key: str, remedy: str) -> None:
        super().__init__(remedy)
        self.key = key


def require(holds: object, key: str, remedy: str) -> None:
    if not holds:
        raise SettingError(key, remedy)


def suggestion(given: str, names: Collection[str]) -> str:
    """The remedy for a name that is not among `names`."""
    close = difflib.get_close_matches(given.lower()[:100], names, n=1)
    return f"did you mean {close[0]}?" if close else f"use one of {', '.join(names)}"
