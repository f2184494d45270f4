"""Keeps the daemon's buffers small: a float takes 32 bytes in a list, and 8 in an array."""

from array import array
from collections.abc import Sequence
from typing import cast


def packed(values: Sequence[float | None]) -> Sequence[float | None]:
    return values if None in values else array("d", cast(Sequence[float], values))
