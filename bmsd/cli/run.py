"""Run the daemon. SIGTERM or Ctrl-C turns every output off and stops it. SIGHUP reloads the config."""

import argparse
import asyncio
import signal
import sys
import time
from pathlib import Path

from bmsd.bus.interfaces import inverter_link_for, link_for, require_library
from bmsd.cli.checked_plan import checked_plan
from bmsd.cli.options import add_config, add_socket
from bmsd.daemon.daemon import Daemon
from bmsd.daemon.log import logging_to_descriptor
from bmsd.daemon.loop import run_until_stopped
from bmsd.paths import DEFAULT_STATE_DIR

EXAMPLE = "bmsd run --config bmsd.toml --socket ./bmsd.sock --state-dir ./state"
SIGHUP_POLL_S = 0.25


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_socket(parser)
    text = "where events and latches are kept (default: %(default)s)"
    parser.add_argument("--state-dir", type=Path, default=DEFAULT_STATE_DIR, metavar="DIR", help=text)


def run(args: argparse.Namespace) -> None:
    plan = checked_plan(args.config)
    for name in plan.buses:
        require_library(plan.config.bus(name))

    async def serve() -> None:
        link, inverter_link = link_for(plan.config.can), inverter_link_for(plan.config)
        more_links = {name: link_for(bus) for name, bus in plan.config.buses.items()}
        daemon = Daemon(plan, link, args.socket, args.state_dir, time.time, inverter_link, args.config, more_links)
        reloading = asyncio.create_task(_reload_on_sighup(daemon))
        try:
            await daemon.run()
        finally:
            reloading.cancel()

    with logging_to_descriptor(sys.stderr.fileno()):
        run_until_stopped(serve())


async def _reload_on_sighup(daemon: Daemon) -> None:
    """`main` has blocked the signal for good. So it is never fatal, and the kernel merges a storm into one."""
    while True:
        await asyncio.sleep(SIGHUP_POLL_S)
        if signal.SIGHUP in signal.sigpending():
            signal.sigwait([signal.SIGHUP])
            daemon.reload()
