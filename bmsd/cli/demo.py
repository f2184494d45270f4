"""Run the real daemon against a simulated pack, faster than life. It needs no root, CAN or config."""

import argparse
import asyncio
import contextlib
import sys
import tempfile
import time
from collections import deque
from pathlib import Path

from bmsd.cli.checked_plan import checked_plan
from bmsd.cli.options import positive
from bmsd.cli.terminal import redraw
from bmsd.cli.view import status_text
from bmsd.config.root import Poll
from bmsd.daemon.daemon import Daemon
from bmsd.daemon.log import log_to
from bmsd.daemon.loop import run_until_stopped
from bmsd.devices.plan import BusPlan
from bmsd.errors import UserError
from bmsd.paths import SHIPPED
from bmsd.serve.address import DEFAULT_ADDRESS, address
from bmsd.serve.child import dashboard
from bmsd.sim.clock import VirtualTimeLoop
from bmsd.sim.simulator import Simulator
from bmsd.sim.wire import Wire, attach_to_each
from bmsd.store.database import reading

EXAMPLE = "bmsd demo four-cell --duration 30"
SCENARIOS = {path.stem: path for path in sorted((SHIPPED / "config").glob("*.toml"))}
REDRAW_EVERY_S = 0.1
LOG_LINES_SHOWN = 6
BETWEEN_RUNS_S = 600.0  # The simulated pack starts afresh, which the charts and the estimator must see as a gap.


def add_arguments(parser: argparse.ArgumentParser) -> None:
    text = f"{', '.join(SCENARIOS)}, or a config file (default: %(default)s)"
    parser.add_argument("scenario", nargs="?", default="four-cell", metavar="SCENARIO", help=text)
    text = "stop after this much wall time (default: when the scenario ends)"
    parser.add_argument("--duration", type=positive, metavar="SECONDS", help=text)
    parser.add_argument("--socket", type=Path, metavar="PATH", help="the control socket (default: temporary)")
    parser.add_argument(
        "--state-dir",
        type=Path,
        metavar="DIR",
        help="where events and history are kept; a later run goes on from them (default: temporary)",
    )
    text = f"where to serve the dashboard (default: {DEFAULT_ADDRESS}, or a free port if that is taken)"
    parser.add_argument("--listen", type=address, metavar="HOST:PORT", help=text)


def run(args: argparse.Namespace) -> None:
    path = SCENARIOS.get(args.scenario, Path(args.scenario))
    if not path.is_file():
        raise UserError(f"no scenario or file is named {args.scenario}; the scenarios are {', '.join(SCENARIOS)}")
    config = checked_plan(path).config
    if period_ms := max(pack.sim.demo_period_ms or 0 for pack in config.packs.values()):
        config = config.model_copy(update={"poll": Poll(period_ms=period_ms)})
    speed = min(pack.sim.demo_speed for pack in config.packs.values())
    with tempfile.TemporaryDirectory(prefix="bmsd-") as folder:
        args.socket = args.socket or Path(folder, "bmsd.sock")
        args.state_dir = args.state_dir or Path(folder)
        with dashboard(args.listen, args.socket, args.state_dir) as dashboard_line:
            run_until_stopped(_demonstrate(BusPlan(config), args, dashboard_line), lambda: VirtualTimeLoop(speed))


async def _demonstrate(plan: BusPlan, args: argparse.Namespace, dashboard_line: str) -> None:
    screen, wire = _Screen(args.socket, dashboard_line), Wire()
    wires = {name: Wire() for name in plan.config.buses}
    inverter_wire = Wire()
    sim_end, daemon_end = (inverter_wire.attach() if plan.config.inverter_can else None for _ in range(2))
    simulator = Simulator(plan.config, wire.attach(), screen.say, sim_end, attach_to_each(wires))
    loop, started_s = asyncio.get_running_loop(), _first_unix_s(args.state_dir)
    daemon = Daemon(
        plan,
        wire.attach(),
        args.socket,
        args.state_dir,
        lambda: started_s + loop.time(),
        inverter_link=daemon_end,
        more_links=attach_to_each(wires),
        gpio=simulator.gpio,
    )
    ends_s = time.monotonic() + (args.duration or float("inf"))
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(simulator.run()), group.create_task(daemon.run())]
            while not daemon.control_loop.latest or (
                time.monotonic() < ends_s and (args.duration or not simulator.script_ended.is_set())
            ):
                await asyncio.sleep(plan.config.poll.period_s)
                screen.update(daemon)
            screen.show(daemon)
            for task in tasks:
                task.cancel()
    except* BrokenPipeError:
        raise BrokenPipeError from None


def _first_unix_s(state_dir: Path) -> float:
    """A demo's clock outruns the real one, so it goes on from where an earlier run in this folder ended."""
    query = "SELECT max(unix_s) FROM (SELECT unix_s FROM events UNION ALL SELECT end_s FROM history)"
    last_unix_s = None
    with contextlib.suppress(UserError), reading(state_dir) as database:  # With none to read, it starts from now.
        (last_unix_s,) = database.execute(query).fetchone()
    return time.time() if last_unix_s is None else max(time.time(), last_unix_s + BETWEEN_RUNS_S)


class _Screen:
    """A terminal is redrawn in place. Anything else gets a new block whenever the story moves on."""

    def __init__(self, socket_path: Path, dashboard_line: str) -> None:
        self._socket_path, self._dashboard_line = socket_path, dashboard_line
        self._story = ""
        self._log: deque[str] = deque(maxlen=LOG_LINES_SHOWN)
        self._shown: object = None
        self._is_terminal = sys.stdout.isatty()
        if self._is_terminal:
            print("\x1b[2J", end="")
            log_to(self._log.append, for_people=True)
        else:
            print(dashboard_line, end="\n\n", flush=True)
            log_to(lambda line: print(line, file=sys.stderr), for_people=sys.stderr.isatty())

    def say(self, text: str) -> None:
        self._story = text

    def update(self, daemon: Daemon) -> None:
        if cycle := daemon.control_loop.latest:
            scene = self._story, [(d.outputs, bool(d.balancing)) for d in cycle.decisions.values()]
            moment = int(time.monotonic() / REDRAW_EVERY_S) if self._is_terminal else scene
            if moment != self._shown:
                self._shown = moment
                self.show(daemon)

    def show(self, daemon: Daemon) -> None:
        minutes, seconds = divmod(int(asyncio.get_running_loop().time()), 60)
        clock = f"[simulated {minutes // 60}:{minutes % 60:02}:{seconds:02}]"
        parts = [f"{clock} {self._story}", status_text(daemon.status())]
        if self._is_terminal:
            parts.insert(0, self._dashboard_line)  # It goes first, since a tall pack runs off the screen.
            parts += [
                "\n".join(self._log),
                f"In another terminal: {Path(sys.executable).with_name('bmsd')} status --socket {self._socket_path}",
            ]
        redraw("\n\n".join(parts) + "\n")
