"""Check a node's firmware against the protocol, on the bench.

It bleeds each cell for a moment, or runs a pack node's fan; it closes no relay.
Exit status 2 means that a check failed. It refuses while a master is running."""

import argparse

from bmsd.cli.bus_options import add_bus_options, with_probe
from bmsd.cli.options import counting
from bmsd.commission.checks import CellChecks, PackChecks
from bmsd.commission.probe import HIGHEST_IDS, Probe
from bmsd.errors import UserError

EXAMPLE = "bmsd test-node 3 --channel can0"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("id", type=counting, metavar="ID", help="the node's ID")
    parser.add_argument("--pack-node", action="store_true", help="it is a pack node, not a cell node")
    add_bus_options(parser)


def run(args: argparse.Namespace) -> int:
    checks = PackChecks if args.pack_node else CellChecks
    if args.id > HIGHEST_IDS[checks.kind]:
        raise UserError(f"{checks.kind.lower()} nodes have IDs from 1 to {HIGHEST_IDS[checks.kind]}")

    async def check(probe: Probe) -> int:
        exit_status = 0
        async for name, passed, text in checks(probe, args.id).verdicts():
            print(f"{'PASS' if passed else 'FAIL'} {name}: {text}", flush=True)
            exit_status = exit_status if passed else 2
        return exit_status

    return with_probe(args, check)
