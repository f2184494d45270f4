"""Times in a format that the user gives, and the signs that a count of seconds is really such a time.

Leading zeros may be missing, unless `%f` follows the seconds with no point. With no year, a step back of over 300
days is New Year. With no format, a time is refused once it has twice gone from 59 to 100 in one usual step and the
log has shown 20 different times.
"""

import re
from dataclasses import dataclass
from datetime import UTC, datetime

from bmsd.logs.reading.source import Source, quoted

SECONDS_FORMAT = "%s"
FORMAT_REMEDY = "add --time-format, as in %H%M%S for hhmmss or %m%d%H%M%S for MDDhhmmss"
NEW_YEAR_STEP_DAYS = -300
MIN_ROWS, MIN_CARRIES = 20, 2

_DAY_S = 86400
_EXAMPLE = datetime(2000, 11, 22, 13, 44, 55, tzinfo=UTC)
_NEW_YEAR = datetime(2000, 1, 1, tzinfo=UTC)  # This is a leap year, so that every date exists.
_DIGIT_CODES = re.compile(r"(%[YymdjHMSf])+")


def is_time_format(text: str) -> bool:
    try:
        datetime.strptime(_EXAMPLE.strftime(text), text)
    except (ValueError, re.error):
        return text == SECONDS_FORMAT
    return "%" in text


class FormattedTimes:
    """Seconds since the first row. With no year, February has 28 days unless the log shows a 29th."""

    def __init__(self, source: Source, time_format: str) -> None:
        self._source, self._format = source, time_format
        self._has_year = bool(re.search("%[YyGcx]", time_format))
        self._has_date = self._has_year or bool(re.search("%[mbBdj]", time_format))
        # The digits in each word of the format, where it is made of nothing else but a fraction.
        words = [re.sub(r"[.,]%f$", "", word) for word in time_format.split()]
        self._widths = [len(_EXAMPLE.strftime(w)) if _DIGIT_CODES.fullmatch(w) and "%f" not in w else 0 for w in words]
        self._first_s: float | None = None
        self._last_s = self._years_s = 0.0
        self._is_leap_year = False

    @property
    def zero_s(self) -> float | None:
        """When 0:00:00 was, if the times have no date."""
        return None if self._has_date or self._first_s is None else -self._first_s

    def seconds(self, field: str) -> float | None:
        """None for a later row whose time is not one."""
        moment = self._moment(field)
        if moment is None and self._first_s is None:
            raise self._source.error(
                f"the time is {quoted(field)}, which does not fit --time-format {quoted(self._format)}; "
                "correct the format, or choose the column with --column time_s=NAME"
            )
        if moment is None:
            return None
        time_s = (moment - _NEW_YEAR).total_seconds() if self._has_year else self._across_years(moment)
        if self._first_s is None:
            self._first_s = time_s
        return round(time_s - self._first_s, 6)

    def _moment(self, field: str) -> datetime | None:
        words = field.split()
        if len(words) == len(self._widths):  # A time that was stored as a number has lost its leading zeros.
            words = list(map(_padded, words, self._widths))
        text = " ".join(words)
        try:
            if self._has_year:
                moment = datetime.strptime(text, self._format)
            else:
                moment = datetime.strptime(f"{_NEW_YEAR.year} {text}", f"%Y {self._format}")
        except ValueError:
            return None
        if text.isdecimal() and not moment.strftime(self._format).startswith(text):
            return None  # strptime has made do with one digit for a part that has two.
        return moment.replace(tzinfo=moment.tzinfo or UTC)

    def _across_years(self, moment: datetime) -> float:
        in_year_s = (moment - _NEW_YEAR).total_seconds()
        if in_year_s - self._last_s < NEW_YEAR_STEP_DAYS * _DAY_S:
            self._years_s += (366 if self._is_leap_year else 365) * _DAY_S
            self._is_leap_year = False
        self._last_s = in_year_s
        self._is_leap_year |= (moment.month, moment.day) == (2, 29)
        lacks_leap_day = moment.month > 2 and not self._is_leap_year
        return self._years_s + in_year_s - (_DAY_S if lacks_leap_day else 0)


def _padded(word: str, width: int) -> str:
    return re.sub(r"^\d+", lambda digits: digits[0].zfill(width), word)


@dataclass
class _Place:
    """The digits of a number below `size`: those of the seconds, or of the minutes and seconds."""

    size: int
    usual_step: float = 0.0
    carries: int = 0


class DigitWatch:
    """Tells hhmmss from seconds: its digits never reach 60, and it jumps from 59 to 100 in one usual step."""

    def __init__(self) -> None:
        self._places = [_Place(100), _Place(10_000)]
        self._last: float | None = None
        self._rows = 0

    def is_clock_face(self, value: float) -> bool:
        """Takes each row's time in turn."""
        if not self._places or value == self._last:
            return False
        last, self._last = self._last, value
        self._rows += 1
        for index, place in enumerate(self._places):
            if value % place.size >= 0.6 * place.size:
                del self._places[index:]
                break
            if last is None or value < last:
                continue
            if value // place.size == last // place.size:
                place.usual_step = value - last
            elif abs(value - last - 0.4 * place.size - place.usual_step) < place.usual_step / 2:
                place.carries += 1
        return self._rows >= MIN_ROWS and any(place.carries >= MIN_CARRIES for place in self._places)
