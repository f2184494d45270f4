"""Keeps a second daemon off the same socket and state. The kernel frees a lock when its holder dies."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from bmsd.errors import UserError

STATE_LOCK_NAME = "bmsd.lock"
OWN_PATHS = "stop it, or give this one its own --socket and --state-dir"


@contextlib.contextmanager
def sole_use(socket_path: Path, state_dir: Path) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        try:
            socket_path.parent.mkdir(parents=True, exist_ok=True)
            _lock(stack, Path(f"{socket_path}.lock"), socket_path)
        except OSError as error:
            raise UserError(f"{socket_path}: {error.strerror}; choose another path with --socket") from None
        # Where not even this can be created there is nothing to share, and the store warns that it cannot write.
        with contextlib.suppress(OSError):
            state_dir.mkdir(parents=True, exist_ok=True)
            _lock(stack, state_dir / STATE_LOCK_NAME, state_dir)
        yield


@contextlib.contextmanager
def without_daemon(state_dir: Path) -> Iterator[None]:
    """No daemon has the folder, and none can start on it meanwhile."""
    with contextlib.ExitStack() as stack:
        _lock(stack, state_dir / STATE_LOCK_NAME, state_dir, "stop it first, as with sudo systemctl stop bmsd")
        yield


def _lock(stack: contextlib.ExitStack, path: Path, guarded: Path, remedy: str = OWN_PATHS) -> None:
    descriptor = _open_privately(path)
    stack.callback(os.close, descriptor)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise UserError(f"another bmsd is already using {guarded}; {remedy}") from None


def _open_privately(path: Path) -> int:
    """For the folder's owner alone: whoever can open a file can lock it, and so keep the daemon from starting."""
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        return os.open(path, os.O_RDONLY)
    if os.geteuid() == 0:  # One run under sudo must not shut the service's user out.
        with contextlib.suppress(OSError):
            os.fchown(descriptor, path.parent.stat().st_uid, -1)
    return descriptor
