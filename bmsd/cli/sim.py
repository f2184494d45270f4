"""Run the simulated pack alone, on the config's buses, in real time.

Each line typed on standard input changes its conditions, in the words of the
config's [sim] table: `load_a = 3`, `silent_nodes = [2]`, `sensor_reads_c.1 = 65`.
Relays that are only on GPIO follow what the daemon at --socket says that it drives."""

import argparse
import asyncio
import contextlib
import os
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import structlog

from bmsd.bus.interfaces import inverter_link_for, link_for
from bmsd.bus.link import Link
from bmsd.cli.checked_plan import checked_plan
from bmsd.cli.options import add_config, add_socket
from bmsd.client import ask
from bmsd.config.load import parse
from bmsd.config.root import Config
from bmsd.config.sim import Conditions
from bmsd.daemon.log import logging_to_descriptor
from bmsd.daemon.loop import run_until_stopped
from bmsd.errors import UserError
from bmsd.sim.simulator import Simulator

EXAMPLE = "bmsd sim --config vcan.toml"
MAX_LINE_BYTES = 65_536


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    add_socket(parser)


def run(args: argparse.Namespace) -> None:
    config = checked_plan(args.config).config
    with logging_to_descriptor(sys.stderr.fileno()):
        run_until_stopped(_simulate(config, args.socket))


async def _simulate(config: Config, socket_path: Path) -> None:
    log, link, loop = structlog.get_logger(), link_for(config.can), asyncio.get_running_loop()
    inverter_link = inverter_link_for(config)
    more_links = {name: link_for(bus) for name, bus in config.buses.items()}
    simulator = Simulator(config, link, lambda text: log.info("sim", text=text), inverter_link, more_links)

    def obey(line: str) -> None:
        try:
            changes = parse(Conditions, line, "input")
        except UserError as error:
            log.error("sim", text=str(error))
            return
        for pack in config.packs:
            simulator.change(pack, changes)
        log.info("sim", text=line)

    threading.Thread(target=_read_lines, args=[lambda line: loop.call_soon_threadsafe(obey, line)], daemon=True).start()
    devices = f" and {len(simulator.devices)} devices" if simulator.devices else ""
    buses = ", ".join(each.name for each in simulator.links)
    log.info("sim", text=f"simulating {len(simulator.nodes)} nodes{devices} on {buses}")
    with contextlib.ExitStack() as stack:
        for each in (*simulator.links, inverter_link or link):
            stack.callback(each.close)
        period_s = config.poll.period_s
        followers = _report_changes(simulator, period_s), _follow_gpio(simulator, socket_path, period_s)
        await asyncio.gather(simulator.run(), *followers)


async def _follow_gpio(simulator: Simulator, socket_path: Path, period_s: float) -> None:
    """Nothing on a bus tells of these relays. With no answer, their watchdog drops them."""
    followed = {name: lines for name, lines in simulator.gpio.items() if not simulator.plants[name].pack.has_pack_node}
    while followed:
        with contextlib.suppress(UserError):
            status = await asyncio.to_thread(ask, socket_path, "status")
            for name, pack in status["packs"].items():
                if name in followed:
                    closed = [relay for relay, state in pack["relays"].items() if state["command"] == "closed"]
                    followed[name].write(frozenset(closed))
        await asyncio.sleep(period_s / 2)


def _read_lines(deliver: Callable[[str], object]) -> None:
    # Unbuffered, since a thread still inside sys.stdin would abort the interpreter's exit.
    with contextlib.suppress(OSError, RuntimeError), os.fdopen(0, "rb", buffering=0, closefd=False) as stream:
        if os.isatty(0) and os.tcgetpgrp(0) != os.getpgrp():
            return  # Reading would suspend a background job.
        while line := stream.readline(MAX_LINE_BYTES):
            deliver(line.decode(errors="replace").strip())


async def _report_changes(simulator: Simulator, period_s: float) -> None:
    log = structlog.get_logger()
    problems: dict[Link, str | None] = {}
    outputs = dict.fromkeys(simulator.plants, frozenset[str]())
    while True:
        for link in simulator.links:
            if link.problem and link.problem != problems.get(link):
                log.warning("bus", text=link.problem)
            problems[link] = link.problem
        for name, plant in simulator.plants.items():
            if plant.outputs != outputs[name]:
                outputs[name] = plant.outputs
                log.info("outputs", pack=name, text=" ".join(sorted(plant.outputs)) or "all off")
        await asyncio.sleep(period_s)
