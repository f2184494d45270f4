"""End the latched faults whose cause is gone. Exit status 2 means that one is still active.

The latches of a pack that has left the config end too, with nothing to check them against."""

import argparse

from bmsd.cli.options import add_socket
from bmsd.client import ask

EXAMPLE = "bmsd reset --pack main"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--pack", metavar="NAME", help="only this pack (default: all)")
    add_socket(parser)


def run(args: argparse.Namespace) -> int:
    result = ask(args.socket, "reset", pack=args.pack)
    for fault in result["reset"]:
        remark = ", unchecked: that pack is no longer in the config" if fault.get("absent") else ""
        print(f"{fault['pack']}: reset {fault['name']}{remark}")
    for fault in result["kept"]:
        why = "until bmsd manual unlock" if fault["name"] == "locked_out" else "as its cause is not seen to be gone"
        print(f"{fault['pack']}: {fault['name']} stays latched, {why}: {fault['text']}")
    if not result["reset"] and not result["kept"]:
        print("nothing is latched")
    return 2 if result["kept"] else 0
