"""Write a commented config for a chemistry and a number of cells."""

import argparse
from pathlib import Path

from bmsd.cli.options import counting, positive
from bmsd.config.chemistry import CHEMISTRIES
from bmsd.config.hardware import MAX_NODE_CELLS, MAX_NODE_ID
from bmsd.config.load import parse
from bmsd.config.root import Config, Poll
from bmsd.config.starter import starter_config
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError

EXAMPLE = "bmsd init --chemistry lfp --cells 16 --capacity-ah 280 --output bmsd.toml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--chemistry", required=True, type=str.lower, choices=CHEMISTRIES)
    parser.add_argument("--cells", required=True, type=counting, metavar="N", help="cells in series")
    text = "of one cell, or one parallel group"
    parser.add_argument("--capacity-ah", required=True, type=positive, metavar="AH", help=text)
    text = f"1 to {MAX_NODE_CELLS} (default: 1, or 16 for more than {MAX_NODE_ID} cells)"
    parser.add_argument("--cells-per-node", type=counting, metavar="N", help=text)
    parser.add_argument("--output", type=Path, metavar="FILE", help="a new file (default: standard output)")


def run(args: argparse.Namespace) -> None:
    if (args.cells_per_node or 1) > MAX_NODE_CELLS:
        raise UserError(f"--cells-per-node: a node has 1 to {MAX_NODE_CELLS} cells")
    shape = args.chemistry, args.cells, args.capacity_ah, args.cells_per_node
    period_ms = BusPlan(parse(Config, starter_config(*shape), "init")).shortest_period_ms
    text = starter_config(*shape, period_ms=max(Poll().period_ms, period_ms))
    if not args.output:
        print(text, end="")
        return
    try:
        args.output.parent.mkdir(parents=True, exist_ok=True)
        with args.output.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise UserError(f"{args.output}: {error.strerror}; nothing was written") from None
    print(f"wrote {args.output}; compare it with your cell's datasheet, then: bmsd check --config {args.output}")
