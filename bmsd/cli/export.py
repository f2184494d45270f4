"""Write a stretch of history as a measurement log, for `replay`, `fit` or a spreadsheet.

Rows are means over a second or more; for a short trip, use `bmsd events --lead-up`.
With --backup it copies everything that is stored, and --restore puts such a copy back."""

import argparse
import math
import sys
import time
from datetime import datetime
from pathlib import Path

from bmsd.cli.options import add_pack, add_socket, add_state_dir, chosen_pack, duration, state_dir_of
from bmsd.client import ask
from bmsd.daemon.backup import back_up, restore
from bmsd.errors import UserError
from bmsd.store.database import reading
from bmsd.store.queries import LayoutChangedError, export_lines, history_packs

EXAMPLE = """bmsd export --from 2h > recent.csv
  bmsd export --from 2025-01-31T08:00 --to 2025-02-01 > day.csv
  bmsd export --backup battery.sqlite3"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = "a local date and time, or how long ago: 90s, 30m, 2h, 7d (default: the beginning)"
    parser.add_argument("--from", dest="start_s", type=moment, default=-math.inf, metavar="TIME", help=text)
    text = "likewise (default: the end)"
    parser.add_argument("--to", dest="end_s", type=moment, default=math.inf, metavar="TIME", help=text)
    whole = parser.add_mutually_exclusive_group()
    text = "copy all events, history, counters and latches to this new file; the daemon may be running"
    whole.add_argument("--backup", type=Path, metavar="FILE", help=text)
    text = "put this backup in the state folder, and keep what was there; the daemon must be stopped"
    whole.add_argument("--restore", type=Path, metavar="FILE", help=text)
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
    if not (args.backup or args.restore):
        _print_history(args)
    elif args.pack or math.isfinite(args.start_s) or math.isfinite(args.end_s):
        raise UserError("a backup holds every pack and all times; leave out --from, --to and --pack")
    elif args.backup:
        _back_up(args.backup, state_dir_of(args), args.socket)
    else:
        _restore(args.restore, state_dir_of(args))


def _back_up(path: Path, state_dir: Path, socket_path: Path) -> None:
    is_served = _is_served(state_dir, socket_path)
    if is_served:
        try:
            ask(socket_path, "save")
        except UserError as error:
            print(f"bmsd: warning: the newest events, counters and history may be missing: {error}", file=sys.stderr)
    summary = back_up(state_dir, path)
    print(f"wrote {path}: {summary.events} events", *summary.restrictions, sep="\n")
    if not is_served:
        print(f"no daemon at {socket_path} serves {state_dir}, so this is what was last saved there")


def _is_served(state_dir: Path, socket_path: Path) -> bool:
    try:
        return state_dir.samefile(ask(socket_path, "status")["state_dir"])
    except (UserError, OSError):
        return False


def _restore(path: Path, state_dir: Path) -> None:
    summary, kept = restore(path, state_dir)
    print(f"restored {path} to {state_dir}: {summary.events} events", *summary.restrictions, sep="\n")
    if kept:
        print(f"the database that was there is kept as {kept}")


def _print_history(args: argparse.Namespace) -> None:
    if args.start_s > args.end_s:
        raise UserError("--from must be earlier than --to, as in --from 2h --to 1h")
    state_dir = state_dir_of(args)
    coarsest_s = 0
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
        raise UserError("nothing was recorded in that time; widen --from and --to, or leave them out")
    if coarsest_s > 1:
        print(f"bmsd: the older rows are means over as much as {coarsest_s} s", file=sys.stderr)
