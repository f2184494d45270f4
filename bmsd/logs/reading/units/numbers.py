"""Numbers as logs spell them."""

import itertools
import re
from collections.abc import Sequence

from bmsd.logs.reading.units.conversion import UNITS, Unit, squeezed

NUMBER = re.compile(r"[+-]?(?=[.,]?\d)(?P<whole>\d*)(?:(?P<mark>[.,])(?P<decimals>\d*))?(?P<power>[eE][+-]?\d+)?")
_WITH_UNIT = re.compile(r"(?P<number>[+-]?[\d.,]+)\s*(?P<unit>[^\d.,\s][^\d]{0,12})")
_MISSING = {"", "nan", "-nan", "+nan", "n/a", "na", "none", "null", "-", "--", "---", "unavailable", "unknown"}
_MISSING |= {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?"}  # A spreadsheet's.


def tidy(field: str) -> str:
    return field.strip().replace("\N{MINUS SIGN}", "-")


def is_number(field: str) -> bool:
    return bool(NUMBER.fullmatch(tidy(field)))


def is_missing(field: str) -> bool:
    return field.strip().lower() in _MISSING


def loose_number(field: str) -> float | None:
    """With either decimal mark and any unit: enough to judge a column's size by."""
    field = tidy(field)
    with_unit = _WITH_UNIT.fullmatch(field)
    number = with_unit["number"] if with_unit else field
    return float(number.replace(",", ".")) if NUMBER.fullmatch(number) else None


def unit_after(field: str, quantity: str) -> Unit | None:
    """The unit in `3.65 V`."""
    match = _WITH_UNIT.fullmatch(tidy(field))
    return UNITS[quantity].get(squeezed(match["unit"])) if match and NUMBER.fullmatch(match["number"]) else None


def looks_cut(field: str, earlier: Sequence[str]) -> bool:
    """Whether a file's very last field has lost its end, judged by the fields above it."""
    above = [match for text in earlier if (match := NUMBER.fullmatch(tidy(text)))]
    last = NUMBER.fullmatch(tidy(field))
    if last is None:
        was_missing = not earlier or is_missing(earlier[-1])
        return not is_missing(field) or (not field.strip() and not was_missing)
    if last["decimals"] == "":
        return not above or any(match["decimals"] != "" for match in above)
    if not above:
        return False
    if all(match["power"] for match in above):
        return len(last["power"] or "") < min(len(match["power"]) for match in above)

    value, *values = (float(match[0].replace(",", ".")) for match in (last, *above))
    decimals, *places = (len(match["decimals"] or "") for match in (last, *above))
    if decimals < min(places):
        return True
    if (
        not decimals
        and len(last["whole"]) < len(above[-1]["whole"])
        and abs(10 * value - values[-1]) < abs(value - values[-1])
    ):
        return True  # 2 after 25, but not 9 after 10
    # Where trailing zeros are left off, a short number is suspect only if it also jumps.
    largest_step = max((abs(a - b) for a, b in itertools.pairwise(values)), default=0.0)
    return decimals < max(places) and abs(value - values[-1]) > 2 * largest_step
