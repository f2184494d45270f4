"""Write a stretch of history as a measurement log, for `replay`, `fit` or a spreadsheet.

Rows are means over a second or more; for a short trip, use `bmsd events --lead-up`."""

import argparse
import math
import sys
import time
from datetime import datetime

from bmsd.cli.options import add_pack, add_socket, add_state_dir, chosen_pack, duration, state_dir_of
from bmsd.errors import UserError
from bmsd.store.database import reading
from bmsd.store.queries import LayoutChangedError, export_lines, history_packs

EXAMPLE = "bmsd export --from 2h > recent.csv\n  bmsd export --from 2025-01-31T08:00 --to 2025-02-01 > day.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "a local date and time, or how long ago: 90s, 30m, 2h, 7d (default: the beginning)"
    parser.add_argument("--from", dest="start_s", type=moment, default=-math.inf, metavar="TIME", help=text)
    text = "likewise (default: the end)"
    parser.add_argument("--to", dest="end_s", type=moment, default=math.inf, metavar="TIME", help=text)
    add_pack(parser)
    add_socket(parser)
    add_state_dir(parser)


def moment(text: str) -> float:
    if text.endswith(("s", "m", "h", "d")):
        return time.time() - duration(text)
    try:
        return datetime.fromisoformat(text).timestamp()
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(f"{text!r} is neither like 2025-01-31T08:00 nor like 2h") from None


def run(args: argparse.Namespace) -> None:
    state_dir, coarsest_s = state_dir_of(args), 0
    try:
        with reading(state_dir) as database:
            if not (packs := history_packs(database)):
                raise UserError(f"{state_dir} has no history yet; it is written once a minute")
            for step_s, line in export_lines(database, chosen_pack(args, packs), args.start_s, args.end_s):
                coarsest_s = max(coarsest_s, step_s)
                print(line)
    except LayoutChangedError as error:
        when = datetime.fromtimestamp(error.unix_s).isoformat(timespec="seconds")
        raise UserError(
            f"the pack's cells or sensors changed, so this log ends there; go on with --from {when}"
        ) from None
    if not coarsest_s:
        raise UserError("nothing was recorded in that time")
    if coarsest_s > 1:
        print(f"bmsd: the older rows are means over as much as {coarsest_s} s", file=sys.stderr)
