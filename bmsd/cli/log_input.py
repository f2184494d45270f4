"""Naming a log and the pack that it is of, for `replay`, `report`, `convert` and `fit`."""

import argparse
import sys
from pathlib import Path

from bmsd.cli.log_options import add_log_options
from bmsd.cli.options import add_config, add_pack, chosen_pack
from bmsd.config.load import load_config
from bmsd.logs.progress import Progress
from bmsd.logs.reading.formats.can.detect import FORMAT_NAMES
from bmsd.logs.reading.log import Recorded


def add_log(parser: argparse.ArgumentParser, is_optional: bool = False) -> None:
    text = f"a measurement log, or a CAN capture ({FORMAT_NAMES}); - is standard input"
    parser.add_argument("log", type=Path, nargs="?" if is_optional else None, metavar="LOG", help=text)
    add_config(parser, is_optional=is_optional)
    add_reading_options(parser)


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    add_pack(parser)
    parser.add_argument("--channel", metavar="NAME", help="which bus, if a CAN capture has several")
    add_log_options(parser)


def recorded_pack(args: argparse.Namespace) -> Recorded:
    config = load_config(args.config)
    return Recorded(config, chosen_pack(args, config.packs))


def progress_beside_rows() -> Progress:
    """Rows that go to the terminal show the progress themselves."""
    return Progress(is_wanted=not sys.stdout.isatty())
