"""The options for alerts, and their checks. A URL is a secret, so no message here repeats one."""

import argparse
import contextlib
import os
from pathlib import Path

from bmsd.errors import UserError

URLS_VARIABLE = "BMSD_NOTIFY"
CREDENTIAL_NAME = "notify"
MAX_URLS = 16
MAX_FILE_CHARACTERS = 65_536
ARG_START_FIELD = 48  # In /proc/PID/stat, counted from 1 as proc(5) does. The third is the first after the name.


def add_alert_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("alerts").add_argument
    text = "send alerts to this Apprise URL; repeatable. Keep one that holds a secret in --notify-file"
    add("--notify", action="extend", nargs="+", default=[], metavar="URL", help=text)
    add("--notify-file", type=Path, metavar="FILE", help=f"more URLs, one a line; ${URLS_VARIABLE} may hold some too")
    text = "where to keep what has been sent (default: the service's folder, or ~/.local/state/bmsd-serve)"
    add("--notify-state-dir", type=Path, metavar="DIR", help=text)
    add("--notify-test", action="store_true", help="send a test to each URL, and exit")


def urls_from(args: argparse.Namespace) -> list[str]:
    urls = [*args.notify, *os.environ.get(URLS_VARIABLE, "").split()]
    if args.notify_file:
        urls += _urls_in(args.notify_file, "--notify-file")
    if (folder := os.environ.get("CREDENTIALS_DIRECTORY")) and Path(folder, CREDENTIAL_NAME).exists():
        urls += _urls_in(Path(folder, CREDENTIAL_NAME), f"the credential {CREDENTIAL_NAME}")
    urls = list(dict.fromkeys(urls))
    if len(urls) > MAX_URLS:
        raise UserError(f"alerts go to at most {MAX_URLS} URLs")
    if not urls and (args.notify_test or args.notify_state_dir):
        raise UserError(f"alerts need a URL; give --notify-file, --notify or ${URLS_VARIABLE}")
    return urls


def ledger_dir(args: argparse.Namespace) -> Path:
    """systemd sets the first variable, from the unit's StateDirectory."""
    if chosen := args.notify_state_dir or os.environ.get("STATE_DIRECTORY", "").partition(":")[0]:
        return Path(chosen)
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "bmsd-serve"


def hide_from_ps(secrets: list[str]) -> None:
    """Overwrites them in this process's command line, where Linux allows it. Python has made its own copy."""
    with contextlib.suppress(OSError):
        shown = hidden = Path("/proc/self/cmdline").read_bytes()
        for secret in sorted(map(os.fsencode, secrets), key=len, reverse=True):
            hidden = hidden.replace(secret, b"x" * len(secret))
        if hidden != shown:
            fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
            with Path("/proc/self/mem").open("r+b", buffering=0) as memory:
                memory.seek(int(fields[ARG_START_FIELD - 3]))
                memory.write(hidden)


def _urls_in(path: Path, source: str) -> list[str]:
    # The path is never shown, since it may be a URL that was given to the wrong option.
    try:
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            text = file.read(MAX_FILE_CHARACTERS + 1)
    except OSError as error:
        raise UserError(f"{source}: {error.strerror}; name a file that holds one URL a line") from None
    urls = [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]
    if not urls or len(text) > MAX_FILE_CHARACTERS:
        raise UserError(f"{source} must hold one URL a line, in at most {MAX_FILE_CHARACTERS} characters")
    return urls
