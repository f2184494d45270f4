"""Print, as CSV, what the daemon would decide on each row of a recorded log."""

import argparse
import csv
import sys
from pathlib import Path

from bmsd.cli.options import add_config
from bmsd.config.load import load_config
from bmsd.errors import UserError
from bmsd.logs.read import read_log
from bmsd.logs.replay import COLUMNS, output_row, replay

EXAMPLE = "bmsd replay drive.csv --config bmsd.toml > decisions.csv"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, metavar="LOG", help="a measurement log")
    add_config(parser)
    parser.add_argument("--pack", metavar="NAME", help="which pack, if the config has several")


def run(args: argparse.Namespace) -> None:
    config = load_config(args.config)
    name = args.pack or (next(iter(config.packs)) if len(config.packs) == 1 else None)
    if name not in config.packs:
        raise UserError(f"{args.config} has the packs {', '.join(config.packs)}; choose one with --pack")
    pack = config.packs[name]
    output = csv.writer(sys.stdout, lineterminator="\n")
    output.writerow(COLUMNS)
    for time_s, _, decision in replay(read_log(args.log, pack.cells), pack, config.poll):
        output.writerow(output_row(time_s, decision))
