"""The errors that are shown to the user as messages."""

import sys
from collections.abc import Iterable


class UserError(Exception):
    """Something the user can put right. It is shown as a message, never as a traceback."""

    exit_status = 1


class UnreachableError(UserError):
    """No daemon answers on the control socket."""

    exit_status = 3


def pack_error(given: object, names: Iterable[str]) -> UserError:
    """For a pack that was not named, or that does not exist."""
    mistake = "" if given is None else f"no such pack as {given!r:.80}: "
    return UserError(f"{mistake}the packs are {', '.join(names)}; choose one with --pack")


def install_hint(extra: str) -> str:
    return f'in the bmsd folder, run: {sys.executable} -m pip install ".[{extra}]"'
