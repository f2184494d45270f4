"""One run: a master and the simulated pack, each in a process of its own."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import tempfile
from functools import partial

from bench.transport import wire_count
from bench.trees import ROOT

TRIES = 3


class SpoiledRunError(Exception):
    """The master gave no figures. On a busy machine replies come late, and the pack trips."""


def pin_to_one_core():
    """Children inherit it. Left to the scheduler, a master's CPU time depends on whether it shares the pack's core."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


@contextlib.contextmanager
def started(tree, module, layout, sockets, *arguments):
    descriptors = [each.fileno() for each in sockets]
    command = [sys.executable, "-m", f"bench.{module}", layout, ",".join(map(str, descriptors)), *map(str, arguments)]
    with subprocess.Popen(command, cwd=tree, stdout=subprocess.PIPE, text=True, pass_fds=descriptors) as process:
        try:
            yield process
        finally:
            process.kill()


def measure(module, layout, seconds, story, argument, meanwhile=dict, tree=ROOT):
    """The master is that of `tree`. The pack is always this tree's, so that every master meets the same one."""
    with contextlib.ExitStack() as stack:
        pairs = [socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM) for _ in range(wire_count(layout))]
        ours, theirs = ([stack.enter_context(end) for end in ends] for ends in zip(*pairs, strict=True))
        nodes = stack.enter_context(started(ROOT, "nodes", layout, theirs, story))
        nodes.stdout.readline()
        with started(tree, module, layout, ours, seconds, story, argument) as master:
            figures, output = meanwhile(), master.stdout.read()
        if not output:
            raise SpoiledRunError
        result = figures | json.loads(output)
        nodes.kill()
        return result | {"trips_s": list(map(json.loads, nodes.stdout))[:-1]}  # The last may be the stop.


def measure_baseline(name, layout, seconds):
    return measure("baselines", layout, seconds, "calm", name)


def measure_daemon(layout, seconds, story="calm", meanwhile=lambda folder: {}, tree=ROOT):
    for _ in range(TRIES):
        with tempfile.TemporaryDirectory() as folder, contextlib.suppress(SpoiledRunError):
            return measure("daemon", layout, seconds, story, folder, partial(meanwhile, folder), tree)
    sys.exit(f"{TRIES} runs of {layout} in {tree} gave no figures; run the benchmark on a quiet machine")
