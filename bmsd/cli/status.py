"""Ask the running daemon how the packs are.

Exit status: 0 healthy, 1 warning, 2 fault, 3 unreachable."""

import argparse
import json
import time

from bmsd.cli.options import add_socket
from bmsd.cli.terminal import redraw
from bmsd.cli.view import status_text
from bmsd.client import ask
from bmsd.errors import UnreachableError

EXAMPLE = "bmsd status --watch"
EXIT_STATUS = {"ok": 0, "warning": 1, "fault": 2}
WATCH_EVERY_S = 0.5


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="show every cell, probe and alarm, not what fits one screen")
    parser.add_argument("--json", action="store_true", help="print JSON; one line for each update")
    parser.add_argument("--watch", action="store_true", help="keep updating until Ctrl-C")
    add_socket(parser)


def run(args: argparse.Namespace) -> int:
    while args.watch:
        try:
            status = ask(args.socket, "status")
            text = json.dumps(status) if args.json else status_text(status, args.all)
        except UnreachableError as error:
            text = json.dumps({"error": str(error)}) if args.json else f"UNREACHABLE  {error}"
        if args.json:
            print(text, flush=True)
        else:
            redraw(text)
        time.sleep(WATCH_EVERY_S)
    status = ask(args.socket, "status")
    print(json.dumps(status) if args.json else status_text(status, args.all))
    return EXIT_STATUS[status["health"]]
