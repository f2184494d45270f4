import sys


class UserError(Exception):
    """Something the user can put right. It is shown as a message, never as a traceback."""

    exit_status = 1


class UnreachableError(UserError):
    exit_status = 3


def install_hint(extra: str) -> str:
    return f'in the bmsd folder, run: {sys.executable} -m pip install ".[{extra}]"'
