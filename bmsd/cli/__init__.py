"""The `bmsd` command. Only the chosen command's module is imported, which keeps `status` quick."""

import argparse
import errno
import importlib
import io
import os
import signal
import sys

from bmsd import __version__
from bmsd.errors import UnreachableError, UserError

GROUPS = {
    "try it, with no hardware": {
        "demo": "watch the daemon manage a simulated pack",
        "sim": "run the simulated pack alone, on any bus",
    },
    "set up a pack": {
        "scan": "find what is on a bus or in a capture, and print a config",
        "init": "ask about the installation, and write its config",
        "check": "validate a config; print its effective limits and bus load",
        "calibrate": "work out a cell's calibration from a multimeter reading",
        "test-node": "check a node's firmware on the bench",
    },
    "run it": {
        "install": "install and start the systemd service",
        "run": "run the daemon",
        "serve": "serve the dashboard, metrics and MQTT, and send alerts",
        "gpio-off": "turn the GPIO outputs off after a crash",
    },
    "watch it": {
        "status": "ask the running daemon how the packs are",
        "events": "list trips and other events, with their causes",
        "report": "say which cells are going bad, from the history or a log",
        "export": "write history as a log; back up or restore",
    },
    "step in": {
        "reload": "take up an edited config without a restart",
        "reset": "end latched faults whose cause is gone",
        "manual": "give an order: lock out, hold, limit, bleed, balance, cycle",
    },
    "work with logs": {
        "replay": "show what the daemon would decide on a recorded log",
        "convert": "write any log or CAN capture as a measurement log",
        "fit": "fit a cell model to logs",
    },
}
COMMANDS = [name for group in GROUPS.values() for name in group]


def _listing() -> str:
    """argparse cannot group its subcommands."""
    blocks = [[f"{title}:", *(f"  {name:12}{job}" for name, job in group.items())] for title, group in GROUPS.items()]
    return "\n\n".join("\n".join(block) for block in blocks)


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="bmsd",
        description=f"A battery management daemon.\n\n{_listing()}",
        epilog="example: bmsd demo",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"bmsd {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True, help="one of the above; each has its own --help")
    for name in COMMANDS:
        command = commands.add_parser(name, formatter_class=argparse.RawDescriptionHelpFormatter)
        if argv[:1] == [name]:
            module = importlib.import_module(f"bmsd.cli.{name.replace('-', '_')}")
            command.description, command.epilog = module.__doc__, f"example:\n  {module.EXAMPLE}"
            command.set_defaults(run=module.run)
            module.add_arguments(command)
            # argparse reports an unknown option from the top parser, whose own usage would not help.
            parser.usage = command.format_usage().removeprefix("usage: ").replace("%", "%%")
    if argv and argv[0] not in COMMANDS and not argv[0].startswith(("-h", "--h", "--v")):
        parser.error(_unknown_command(argv[0]))
    return parser.parse_args(argv or ["--help"])


def _unknown_command(word: str) -> str:
    import difflib

    if word.startswith("-"):
        return "put the command first, and its options after it"
    guess = "".join(f"did you mean {name}? " for name in difflib.get_close_matches(word, COMMANDS, n=1))
    return f"{word!r} is not a command; {guess}bmsd --help lists them"


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    if argv[:1] == ["run"]:
        # SIGHUP would end the process during the slow imports. Blocked, it waits until the daemon asks for it.
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    try:
        args = _parse(argv)
    except SystemExit as stop:  # argparse exits with 2, which here would mean a fault in the battery.
        return 0 if not stop.code else UnreachableError.exit_status if argv[0] == "status" else UserError.exit_status
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    try:
        exit_status: int = args.run(args) or 0
        sys.stdout.flush()
    except UserError as error:
        print(f"bmsd: {error}".replace("\n", "\nbmsd: "), file=sys.stderr)
        return error.exit_status
    except KeyboardInterrupt:
        return 130
    except OSError as error:
        if error.filename and error.errno != errno.ENOSPC:
            print(f"bmsd: {error.filename}: {error.strerror}; check that path and its permissions", file=sys.stderr)
            return UserError.exit_status
        if error.errno not in (errno.EPIPE, errno.ENOSPC, None):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python would otherwise complain again at exit.
        if isinstance(error, BrokenPipeError):
            return 141
        print(f"bmsd: the output is incomplete: {error.strerror or error}", file=sys.stderr)
        return UserError.exit_status
    return exit_status
