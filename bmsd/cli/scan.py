"""Find the nodes on a bus without switching anything, and print a config for them.

Its comments show each node's version and readings. Exit status 2 means an ID
clash or an unusable node. It refuses while a master is running on that bus."""

import argparse

from bmsd.cli.bus_options import add_bus_options, bus_of, with_probe
from bmsd.commission.probe import Probe
from bmsd.commission.scan import config_text, find_nodes, listing
from bmsd.errors import UserError

EXAMPLE = "bmsd scan --channel can0 > bmsd.toml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_bus_options(parser)


def run(args: argparse.Namespace) -> int:
    async def scan(probe: Probe) -> int:
        found = await find_nodes(probe)
        print(*listing(found), "", sep="\n")
        if not any(node.kind == "Cell" for node in found):
            raise UserError("no cell node answered; check power, wiring, termination and the bit rate")
        if problems := [f"{node.kind.lower()} node {node.id}: {node.problem}" for node in found if node.problem]:
            raise NodeProblemError("\n".join(problems))
        print(config_text(found, bus_of(args)), end="")
        return 0

    return with_probe(args, scan)


class NodeProblemError(UserError):
    exit_status = 2
