"""Give the daemon an order. Orders pass the same gate as everything else, and all but a lock-out expire.

hold-charge, hold-discharge   keep that relay open; a restart does not end it
bleed CELL                    bleed one cell
balance                       balance now, even at rest
charge-current AMPS           charge at this current or less
discharge-current AMPS        discharge at this current or less
ceiling PERCENT               charge no further than this
charge-to-full                lift the config's ceiling until the pack is full
cycle N                       fill and empty the pack N times, and report its capacity
auto                          end every order above
lock-out                      turn every relay and output off for service, in all packs unless one is named
unlock                        end that. Nothing else does"""

import argparse

from bmsd.cli.options import add_pack, add_socket, duration
from bmsd.client import ask

EXAMPLE = "bmsd manual bleed 3 --for 10m\n  bmsd manual auto"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("order", metavar="ORDER")
    parser.add_argument("value", nargs="?", type=number, metavar="VALUE")
    text = "how long it may last (default: 10 minutes to bleed, a day to fill, a week to cycle, otherwise an hour)"
    parser.add_argument("--for", dest="duration_s", type=duration, metavar="TIME", help=text)
    add_pack(parser)
    add_socket(parser)


def number(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number; write it like 12.5, with no unit") from None


def run(args: argparse.Namespace) -> None:
    order = {"order": args.order, "value": args.value, "duration_s": args.duration_s}
    print(ask(args.socket, "manual", pack=args.pack, **order)["text"])
