"""The options of the commands that read measurement logs."""

import argparse
import io

from bmsd.errors import UserError
from bmsd.logs.reading.columns.names import our_meaning
from bmsd.logs.reading.options import LogOptions
from bmsd.logs.reading.units.digit_times import is_time_format
from bmsd.logs.reading.units.timestamps import DATE_ORDERS


def add_log_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("measurement logs")
    text = (
        "a column with another name, as in current_a=Amps or 'cell{n}_v=V{n}', "
        "or in an unstated unit, as in current_ma=I; may be repeated"
    )
    group.add_argument("--column", action="append", default=[], type=_column, metavar="OURS=THEIRS", help=text)
    sign = group.add_mutually_exclusive_group()
    sign.add_argument("--flip-current", action="store_true", help="the log's current is positive when discharging")
    sign.add_argument("--no-flip-current", action="store_true", help="it is positive when charging, whatever it seems")
    group.add_argument("--date-order", choices=DATE_ORDERS, help="how to read a date such as 01/02/2024")
    text = "how times are written, in the codes of strptime: %%m%%d%%H%%M%%S for MDDhhmmss"
    group.add_argument("--time-format", type=_time_format, metavar="FORMAT", help=text)
    text = "read only the rows with this value, as in battery_id=2; may be repeated"
    group.add_argument("--where", action="append", default=[], type=_where, metavar="COLUMN=VALUE", help=text)
    text = "the code page of the column names, such as cp1251 (default: Unicode or Windows-1252)"
    group.add_argument("--encoding", type=_encoding, metavar="NAME", help=text)


def log_options(args: argparse.Namespace) -> LogOptions:
    return LogOptions(
        columns=_each_once("--column", args.column),
        flip_current=args.flip_current,
        keep_sign=args.no_flip_current,
        date_order=args.date_order,
        time_format=args.time_format,
        where=_each_once("--where", args.where),
        encoding=args.encoding,
    )


def _each_once(flag: str, pairs: list[tuple[str, str]]) -> dict[str, str]:
    values: dict[str, str] = {}
    for name, value in pairs:
        if values.setdefault(name, value) != value:
            raise UserError(f"{flag} gives {name} as both {values[name]} and {value}; keep one")
    return values


def _where(text: str) -> tuple[str, str]:
    name, _, value = map(str.strip, text.partition("="))
    if not name or not value:
        raise argparse.ArgumentTypeError(f"{text!r} is not COLUMN=VALUE, as in battery_id=2")
    return name, value


def _time_format(text: str) -> str:
    if not is_time_format(text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a time format; use %Y or %y, %m, %d, %H, %M, %S and %f, each at most once, "
            "as in %m%d%H%M%S for MDDhhmmss"
        )
    return text


def _column(text: str) -> tuple[str, str]:
    given, _, theirs = text.partition("=")
    ours = our_meaning(given.replace("{n}", "1"))
    if not ours or not theirs.strip() or ("{n}" in given) != ("{n}" in theirs):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not OURS=THEIRS, where OURS is time_s, current_a, voltage_v, temperature_c, soc_ref, state, "
            "or a numbered name such as cell3_v or temp2_c, in these or other units (time_h, current_ma, cell3_mv); "
            "{n} on both sides stands for every number"
        )
    if "{n}" in given and ours.number != 1:
        raise argparse.ArgumentTypeError(f"{text!r}: {{n}} stands for the whole number, as in 'cell{{n}}_v=V{{n}}'")
    return given.strip().lower(), theirs.strip()


def _encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(b"time"), name, "replace").read()
    except (LookupError, UnicodeError):
        raise argparse.ArgumentTypeError(f"{name!r} is not a code page; use one such as cp1251 or shift_jis") from None
    return name
