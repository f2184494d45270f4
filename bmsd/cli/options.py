"""Options that several commands share."""

import argparse
import re
from collections.abc import Collection
from pathlib import Path

from bmsd.client import ask
from bmsd.errors import UnreachableError, pack_error
from bmsd.paths import DEFAULT_SOCKET, DEFAULT_STATE_DIR

SECONDS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86_400}


def add_config(parser: argparse.ArgumentParser, default: Path | None = None, is_optional: bool = False) -> None:
    text = "the TOML config" + " (default: %(default)s)" * bool(default)
    is_required = not (default or is_optional)
    parser.add_argument("--config", type=Path, required=is_required, default=default, metavar="FILE", help=text)


def add_socket(parser: argparse.ArgumentParser) -> None:
    text = "the control socket (default: %(default)s)"
    parser.add_argument("--socket", type=Path, default=DEFAULT_SOCKET, metavar="PATH", help=text)


def positive(text: str) -> float:
    try:
        if 0 < float(text) < 1e9:
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a number above 0 and below 1e9; write it like 3.65, with no unit"
    )


def duration(text: str) -> float:
    if not (match := re.fullmatch(r"(\d{1,9}(?:\.\d+)?)([smhd]?)", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time such as 90s, 30m, 2h or 7d")
    return float(match[1]) * SECONDS[match[2]]


def counting(text: str) -> int:
    if not (text.isdecimal() and 0 < int(text) < 1e9):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0 and below 1e9")
    return int(text)


def add_state_dir(parser: argparse.ArgumentParser) -> None:
    text = f"the folder of the database (default: the running daemon's, or {DEFAULT_STATE_DIR})"
    parser.add_argument("--state-dir", type=Path, metavar="DIR", help=text)


def state_dir_of(args: argparse.Namespace) -> Path:
    try:
        return Path(args.state_dir or ask(args.socket, "status")["state_dir"])
    except UnreachableError as error:
        if args.socket != DEFAULT_SOCKET:
            raise UnreachableError(f"{error}. Or name its folder with --state-dir") from None
        return DEFAULT_STATE_DIR


def add_pack(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--pack", metavar="NAME", help="which pack, if there are several")


def chosen_pack(args: argparse.Namespace, names: Collection[str]) -> str:
    name: str | None = args.pack or (next(iter(names)) if len(names) == 1 else None)
    if name is None or name not in names:
        raise pack_error(args.pack, names)
    return name
