"""The way into the config."""

from pathlib import Path

from bmsd.config.document import load, parse
from bmsd.config.root import Config

__all__ = ["load", "load_config", "parse"]


def load_config(path: Path) -> Config:
    # A shell's pipe, as in `--config <(...)`, has a writer. A named FIFO may never get one, and is refused.
    is_from_shell = path == Path("/dev/stdin") or path.parent in (Path("/dev/fd"), Path("/proc/self/fd"))
    return load(Config, path, may_be_pipe=is_from_shell)
