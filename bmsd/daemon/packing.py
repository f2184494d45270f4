"""Keeps the daemon's buffers small: a float takes 32 bytes in a list, and 8 in an array."""

from array import array
from collections.abc import Sequence
from typing import Literal, cast


def packed(values: Sequence[float | None], typecode: Literal["d", "f"] = "d") -> Sequence[float | None]:
    """With "f", a value takes 4 bytes and keeps seven digits."""
    try:
        return array(typecode, cast(Sequence[float], values))
    except TypeError:  # One is None.
        return values
