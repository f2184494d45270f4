"""The errors that are shown to the user as messages."""

import sys


class UserError(Exception):
    """Something the user can put right. It is shown as a message, never as a traceback."""

    exit_status = 1


class UnreachableError(UserError):
    """No daemon answers on the control socket."""

    exit_status = 3


def install_hint(extra: str) -> str:
    return f'in the bmsd folder, run: {sys.executable} -m pip install ".[{extra}]"'
