"""List trips, relay changes and warnings, with their causes. It works while the daemon is down, too."""

import argparse
import json
import sys
from datetime import datetime

from bmsd.cli.options import add_socket, add_state_dir, chosen_pack, counting, state_dir_of
from bmsd.cli.rows import hanging
from bmsd.cli.terminal import encodable, paint
from bmsd.client import Json
from bmsd.errors import UserError
from bmsd.store.database import reading
from bmsd.store.events import event_packs, latest_events, lead_up_log

EXAMPLE = "bmsd events --last 20\n  bmsd events --lead-up 17 > trip.csv"
STYLES = {"trip": "fault", "latch": "fault", "warning": "warning", "release": "ok", "reset": "ok", "clear": "ok"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--last", type=counting, default=50, metavar="N", help="how many (default: %(default)s)")
    parser.add_argument("--pack", metavar="NAME", help="only this pack's events, and the daemon's own")
    parser.add_argument("--json", action="store_true", help="print JSON")
    text = "print the 30 s of readings before this trip, as a measurement log"
    parser.add_argument("--lead-up", type=counting, metavar="ID", help=text)
    add_socket(parser)
    add_state_dir(parser)


def run(args: argparse.Namespace) -> None:
    with reading(state_dir_of(args)) as database:
        if args.pack:
            chosen_pack(args, event_packs(database))
        lead_up = lead_up_log(database, args.lead_up) if args.lead_up else None
        events = latest_events(database, args.last, args.pack)

    if args.lead_up:
        if lead_up is None:
            raise UserError(f"event {args.lead_up} has no readings stored; bmsd events marks those that do with *")
        print(lead_up, end="")
    elif args.json:
        print(json.dumps({"events": events}))
    else:
        for event in events:
            print(_line(event))
        if not events:
            print("no events")


def _line(event: Json) -> str:
    """Only a terminal has it wrapped. Anywhere else an event is one line, for grep."""
    mark = "*" if event["has_lead_up"] else " "
    when = f"{event['id']:5}{mark} {datetime.fromtimestamp(event['unix_s']):%Y-%m-%d %H:%M:%S}  "
    kind, text = f"{event['kind']:8}", f"{event['pack']}: {event['text']}" if event["pack"] else event["text"]
    lines = hanging(when + kind, text, len(when + kind)) if sys.stdout.isatty() else [encodable(text)]
    return when + (paint(kind, STYLES[event["kind"]]) if event["kind"] in STYLES else kind) + "\n".join(lines)
