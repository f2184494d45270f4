"""Turn every GPIO output in a config off.

A Raspberry Pi keeps driving a line after its process has died, so the service
runs this whenever the daemon ends. It cannot take lines from a running daemon."""

import argparse

from bmsd.cli.options import add_config
from bmsd.config.load import load_config
from bmsd.daemon.gpio import GpioLines
from bmsd.errors import UserError

EXAMPLE = "bmsd gpio-off --config /etc/bmsd/bmsd.toml"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)


def run(args: argparse.Namespace) -> None:
    failures = []
    for pack in load_config(args.config).packs.values():
        try:
            if pack.gpio.lines:
                GpioLines(pack).close()
        except UserError as error:  # The other packs' relays must still be opened.
            failures.append(str(error))
    if failures:
        raise UserError("\n".join(failures))
