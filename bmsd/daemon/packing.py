"""Keeps the daemon's buffers small: a float takes 32 bytes in a list, and 8 in an array."""

from array import array
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, cast


def packed(values: Sequence[float | None], typecode: Literal["d", "f"] = "d") -> Sequence[float | None]:
    """With "f", a value takes 4 bytes and keeps seven digits."""
    try:
        return array(typecode, cast(Sequence[float], values))
    except TypeError:  # One is None.
        return values


@lru_cache(maxsize=16)
def shared(values: tuple[float, ...]) -> tuple[float, ...]:
    """An equal tuple that was seen lately, or else this one. Values that seldom change are then held only once."""
    return values
