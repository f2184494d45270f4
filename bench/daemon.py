"""The whole daemon, as `bmsd run` assembles it, with a stopwatch on its cycle."""

import asyncio
import contextlib
import json
import os
import sys
import time
from array import array
from itertools import pairwise
from pathlib import Path

import bmsd.cli.run  # noqa: F401 (what the real command imports counts towards the memory)
from bench import p99_ms
from bench.transport import BMW, LEAF, NODE_LAYOUTS, config_for, wires
from bmsd.daemon.daemon import Daemon
from bmsd.daemon.log import logging_to_descriptor
from bmsd.daemon.loop import run_until_stopped
from bmsd.devices.plan import BusPlan

WARM_UP_S = 1.5
CAR_WARM_UP_S = 8  # A car's pack has a load to precharge.
KEEP_ALIVE_ID = 0x1D4


def memory_mib(field="VmHWM"):
    return int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0]) / 1024


def before(owner, name, action):
    original = getattr(owner, name)
    setattr(owner, name, lambda *arguments: (action(*arguments), original(*arguments))[1])


def forget_trips(protection):
    """The release delay, back-off and latch would otherwise allow five trips in all."""
    for monitor in protection._faults:
        if monitor.cause:
            monitor.reset()


def time_keep_alives(link):
    """Returns the times at which the kernel takes each one, which fill in as the daemon runs."""
    sent_s, send = array("d"), link.send

    def timed_send(frame_id, data):
        is_sent = send(frame_id, data)
        if is_sent and frame_id == KEEP_ALIVE_ID:
            sent_s.append(time.monotonic())
        return is_sent

    link.send = timed_send
    return sent_s


def time_cycles(control_loop):
    """Returns each cycle's time from when it was due until its last observer ran, and the loop's CPU time by then."""
    lasted_s, cpu_s = array("d"), array("d")

    def note(cycle):
        lasted_s.append(time.monotonic() - cycle.now_s)
        cpu_s.append(time.thread_time())

    control_loop.observers.append(note)
    return lasted_s, cpu_s


def is_at_work(layout, decision):
    if layout == LEAF:
        return "main" in decision.outputs
    return decision.charger and "discharge" in decision.outputs if layout == BMW else decision.balancing


async def main(layout, descriptors, seconds, story, folder):
    plan = BusPlan(config_for(layout))
    plan.check_load()
    link, more_links, inverter_link, gpio = wires(plan.config, descriptors)
    wiring = {"inverter_link": inverter_link, "more_links": more_links, "gpio": gpio}
    daemon = Daemon(plan, link, Path(folder, "sock"), Path(folder), **wiring)
    control_loop, task = daemon.control_loop, asyncio.create_task(daemon.run())
    if story == "trips":
        control_loop.observers.append(lambda cycle: forget_trips(control_loop.controllers["main"].protection))
    await asyncio.sleep(WARM_UP_S if layout in NODE_LAYOUTS else CAR_WARM_UP_S)

    starts_s, rounds_s, reactions_s, last_reply_s = array("d"), array("d"), array("d"), [0.0]
    # The loop's own clock counts whole milliseconds, so lateness is read from the system's.
    before(control_loop, "_cycle", lambda number, due_s, late_s: starts_s.append(abs(time.monotonic() - due_s)))
    period_s = plan.config.poll.period_s
    before(
        plan.drivers[0], "report", lambda *_: rounds_s.append(last_reply_s[0] - control_loop.latest.now_s - period_s)
    )
    before(control_loop.poller._idle, "set", lambda: last_reply_s.__setitem__(0, time.monotonic()))
    before(control_loop._system, "regulate", lambda switchings: reactions_s.append(time.monotonic() - last_reply_s[0]))
    keep_alives_s = time_keep_alives(link) if layout == LEAF else ()
    lasted_s, loop_cpu_s = time_cycles(control_loop)
    cpu_s, missed = time.process_time(), control_loop.missed_cycles
    await asyncio.sleep(float(seconds))
    cpu_s, decision = time.process_time() - cpu_s, control_loop.latest.decisions["main"]
    is_sound = story == "trips" or (is_at_work(layout, decision) and not decision.faults)
    result = {
        "cpu_ms": 1000 * cpu_s / len(starts_s),
        "worst_cpu_ms": 1000 * max(later - earlier for earlier, later in pairwise(loop_cpu_s)),
        "worst_cycle_ms": 1000 * max(lasted_s),
        "start_p99_ms": p99_ms(starts_s),
        "missed": control_loop.missed_cycles - missed,
        "memory_mib": memory_mib(),
    }
    if layout == LEAF:
        gaps_s = [later - earlier for earlier, later in pairwise([*keep_alives_s, time.monotonic()])]
        result |= {"keep_alives": len(gaps_s), "worst_gap_ms": 1000 * max(gaps_s), "gap_p99_ms": p99_ms(gaps_s)}
    if layout in NODE_LAYOUTS:  # A car's pack answers in its own time, so it has no round.
        result |= {"round_p99_ms": p99_ms(rounds_s), "relay_p99_ms": p99_ms(reactions_s)}
    task.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await task
    if is_sound:
        print(json.dumps(result))
    else:
        print(
            f"{layout}: the pack was not at work at the end: {decision.why_open or decision.warnings}", file=sys.stderr
        )


if __name__ == "__main__":
    with logging_to_descriptor(os.open(os.devnull, os.O_WRONLY)):
        run_until_stopped(main(*sys.argv[1:]))
