"""The options of the commands that read measurement logs."""

import argparse
import io

from bmsd.errors import UserError
from bmsd.logs.reading.columns.names import our_meaning
from bmsd.logs.reading.options import LogOptions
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
    text = "the code page of the column names, such as cp1251 (default: Unicode or Windows-1252)"
    group.add_argument("--encoding", type=_encoding, metavar="NAME", help=text)


def log_options(args: argparse.Namespace) -> LogOptions:
    columns: dict[str, str] = {}
    for ours, theirs in args.column:
        if columns.setdefault(ours, theirs) != theirs:
            raise UserError(f"--column gives {ours} as both {columns[ours]} and {theirs}; keep one")
    return LogOptions(columns, args.flip_current, args.date_order, args.encoding, keep_sign=args.no_flip_current)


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
