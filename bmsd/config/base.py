"""What every table of the config has in common.

The string under each key is its meaning in docs/reference.md; run `make docs` after changing one. It may end with
"Default: ..." where the default is worked out. One that begins "Each of these" also serves the bare keys above it.
"""

import difflib
import re
from collections.abc import Collection

from pydantic import AfterValidator, BaseModel, ConfigDict

MAX_COMPARED_CHARACTERS = 100


class Table(BaseModel):
    """One TOML table. It is immutable, and refuses unknown keys and values of the wrong type."""

    # With defer_build, a table that is only validated as part of another costs no memory for a validator of its own.
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True)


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
    given = given.lower()[:MAX_COMPARED_CHARACTERS]
    same_words = [name for name in names if sorted(name.split("_")) == sorted(given.split("_"))]
    # "max" and "min" look alike, but a limit under the opposite name would be worse than none.
    opposite = "min" if "max" in given else "max" if "min" in given else None
    close = same_words or difflib.get_close_matches(given, [name for name in names if opposite not in name.split("_")])
    return f"did you mean {close[0]}?" if close else f"use one of {', '.join(names)}"


def matching(pattern: str, remedy: str) -> AfterValidator:
    """For a text with a fixed form. pydantic's own check would show the user the regular expression."""

    def check(text: str) -> str:
        require(re.fullmatch(pattern, text), "", remedy)
        return text

    return AfterValidator(check)
