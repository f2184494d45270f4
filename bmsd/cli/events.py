"""List trips, relay changes and warnings, with their causes. It works while the daemon is down, too."""

import argparse
import json
from datetime import datetime

from bmsd.cli.options import add_socket, add_state_dir, chosen_pack, counting, state_dir_of
from bmsd.errors import UserError
from bmsd.store.database import reading
from bmsd.store.events import event_packs, latest_events, lead_up_log

EXAMPLE = "bmsd events --last 20\n  bmsd events --lead-up 17 > trip.csv"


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
            when = f"{datetime.fromtimestamp(event['unix_s']):%Y-%m-%d %H:%M:%S}"
            pack = f"{event['pack']}: " if event["pack"] else ""
            mark = "*" if event["has_lead_up"] else " "
            print(f"{event['id']:5}{mark} {when}  {event['kind']:8}{pack}{event['text']}")
        if not events:
            print("no events")
