"""Dates and times of day, as seconds since a log's first row."""

import contextlib
import re
from datetime import UTC, datetime, timedelta

from bmsd.logs.reading.source import Source, quoted

DATE_ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_STAMP = re.compile(
    r"""(?P<date>.*?)(?:^|[\sT_]|(?<=\d{4}):)
    (?P<hours>\d{1,5}):(?P<minutes>[0-5]\d)(?::(?P<seconds>(?:[0-5]\d|60)(?:[.,]\d+)?))?
    \s*(?:(?P<half>[ap])\.?m\.?)?
    \s*(?P<zone>[a-z]{1,5})?\s*(?:(?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?
    (?:\s+(?P<year>\d{4}))?""",
    re.IGNORECASE | re.VERBOSE,
)
_DAYS_FIRST = re.compile(r"(\d{1,4})(?:\s*d(?:ays?)?,?\s*|[-.:](?=\d\d:\d\d:\d\d))(\d\d?:\d\d:\d\d(?:[.,]\d+)?)")
MAX_STAMP_CHARACTERS = 64

# A moment for each date order that can explain a stamp, and the zone that they are in.
Moments = tuple[dict[str, datetime], str]


class Timestamps:
    """While 01/02/2024 could be either date, both are followed. Only a difference in elapsed time matters."""

    def __init__(self, source: Source, date_order: str | None) -> None:
        self._source = source
        self._orders = (date_order,) if date_order else DATE_ORDERS
        self._first = ""
        self._origins: dict[str, datetime] = {}
        self._zone = ""

    @property
    def zero_s(self) -> float | None:
        """When 0:00:00 was, if the times have no date."""
        if not self._zone.startswith("no date"):
            return None
        return (_EPOCH - next(iter(self._origins.values()))).total_seconds()

    def seconds(self, field: str) -> float | None:
        """None for a later row whose time is not one."""
        moments, zone = _moments(field.strip(), self._orders)
        if self._first and not moments:
            return None
        if not self._first:
            self._first, self._origins, self._zone = field, moments, zone
        self._origins = {order: origin for order, origin in self._origins.items() if order in moments}
        if not self._origins:
            raise self._source.error(
                f"the time is {quoted(field)}, which cannot be read; "
                "write every time as seconds, or every time like 2024-01-31 14:05:09"
            )
        if zone != self._zone:
            raise self._source.error(
                f"the time {quoted(field)} cannot be compared with the first, {quoted(self._first)}; "
                "write every time alike, with an offset such as +01:00 if the zone changes"
            )
        elapsed = {moments[order] - origin for order, origin in self._origins.items()}
        if len(elapsed) > 1:
            raise self._source.error(
                f"{quoted(field)} does not show which is the day and which the month; "
                f"add --date-order {' or '.join(self._origins)}"
            )
        return elapsed.pop().total_seconds()


def _moments(text: str, orders: tuple[str, ...]) -> Moments:
    with contextlib.suppress(ValueError):
        moment = datetime.fromisoformat(text)
        if not text.isdecimal():
            return dict.fromkeys(orders, moment.replace(tzinfo=moment.tzinfo or UTC)), "UTC" if moment.tzinfo else ""
    if days := _DAYS_FIRST.fullmatch(text):  # A duration, such as 1d 02:03:04.5.
        moments, zone = _moments(days[2], orders)
        return {order: moment + timedelta(days=int(days[1])) for order, moment in moments.items()}, zone
    text = re.sub(r"(?<=\d:\d\d:\d\d):(?=\d{3}$)", ".", text)  # Some logs put the milliseconds after a third colon.
    match = _STAMP.fullmatch(text) if len(text) <= MAX_STAMP_CHARACTERS else None
    if match is None:  # A spreadsheet shows midnight as the date alone.
        return (_days(text, orders) if len(text) <= MAX_STAMP_CHARACTERS else {}), ""

    hours = int(match["hours"])
    if (match["half"] and hours > 12) or (match["date"] and hours > 24):
        return {}, ""
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].lower() == "p" else 0)
    time = timedelta(
        hours=hours, minutes=int(match["minutes"]), seconds=float((match["seconds"] or "0").replace(",", "."))
    )
    # Names such as CST mean several zones; but within one, differences are right.
    zone = (match["zone"] or "").upper()
    if match["sign"] or zone in ("Z", "GMT"):
        offset = timedelta(hours=int(match["zone_hours"] or 0), minutes=int(match["zone_minutes"] or 0))
        time, zone = time + offset if match["sign"] == "-" else time - offset, "UTC"
    if not match["date"]:  # Without seconds, 12:30 could be hours or minutes.
        return dict.fromkeys(orders if match["seconds"] else (), _EPOCH + time), f"no date {zone}"
    return {order: day + time for order, day in _days(f"{match['date']} {match['year'] or ''}", orders).items()}, zone


def _days(text: str, orders: tuple[str, ...]) -> dict[str, datetime]:
    parts = re.findall(r"\d+|" + "|".join(_MONTHS), text.lower())
    days = {}
    for order in orders if len(parts) == 3 else ():
        layout = order
        if len(parts[0]) == 4:
            layout = "ymd"
        elif parts[0] in _MONTHS:
            layout = "mdy"
        elif len(orders) > 1 and len(parts[2]) == 4 and (parts[1] in _MONTHS or re.search(r"\d\.\s?\d", text)):
            layout = "dmy"  # Those who write dots put the day first.
        year, month, day = (parts[layout.index(letter)] for letter in "ymd")
        with contextlib.suppress(ValueError):
            number = _MONTHS.index(month) + 1 if month in _MONTHS else int(month)
            if len(year) in (2, 4) and len(day) <= 2 and len(month) <= 3 and int(year) < 9000:
                days[order] = datetime(int(year) + (2000 if len(year) == 2 else 0), number, int(day), tzinfo=UTC)
    return days
