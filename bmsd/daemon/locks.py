"""Keeps a second daemon off the same socket and state. The kernel frees a lock when its holder dies."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from bmsd.errors import UserError


@contextlib.contextmanager
def sole_use(socket_path: Path, state_dir: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        try:
            socket_path.parent.mkdir(parents=True, exist_ok=True)
            _lock(stack, os.open(f"{socket_path}.lock", os.O_RDONLY | os.O_CREAT, 0o600), socket_path)
        except OSError as error:
            raise UserError(f"{socket_path}: {error.strerror}; choose another path with --socket") from None
        # The folder itself is locked, which works on a full or read-only disk. Without the folder
        # there is nothing to share, and the store warns that it cannot write.
        with contextlib.suppress(OSError):
            state_dir.mkdir(parents=True, exist_ok=True)
            _lock(stack, os.open(state_dir, os.O_RDONLY), state_dir)
        yield


def _lock(stack: contextlib.ExitStack, descriptor: int, guarded: Path) -> None:
    stack.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise UserError(
            f"another bmsd is already using {guarded}; stop it, or give this one its own --socket and --state-dir"
        ) from None
