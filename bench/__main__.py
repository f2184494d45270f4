import contextlib
import json
import operator
import os
import platform
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bench import p99_ms
from bench.transport import HAS_VCAN, LAYOUTS

WITH_HISTORY_S, BRIEF_S = 62, 20  # History is written once a minute.
TRIPPING_S = 45  # for more than a hundred trips


@contextlib.contextmanager
def started(module, *arguments, keep):
    command = [sys.executable, "-m", f"bench.{module}", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, pass_fds=[keep]) as process:
        try:
            yield process
        finally:
            process.kill()


def used_and_stolen_ticks():
    user, nice, system, _, _, irq, softirq, steal = map(int, Path("/proc/stat").read_text().split()[1:9])
    return user + nice + system + irq + softirq, steal


def measure(module, layout, seconds, story, argument, meanwhile=dict):
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    with ours, theirs, started("nodes", layout, theirs.fileno(), story, keep=theirs.fileno()) as nodes:
        nodes.stdout.readline()
        with started(module, layout, ours.fileno(), seconds, story, argument, keep=ours.fileno()) as master:
            result = meanwhile() | json.loads(master.stdout.read())
        nodes.kill()
        return result | {"trips_s": list(map(json.loads, nodes.stdout))[:-1]}  # The last may be the stop.


def measure_daemon(layout, seconds, story="calm", meanwhile=lambda folder: {}):
    with tempfile.TemporaryDirectory() as folder:
        return measure("daemon", layout, seconds, story, folder, lambda: meanwhile(folder))


def median_ms(*command):
    def once():
        started_s = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started_s

    return 1000 * statistics.median(once() for _ in range(7))


def start_up_times(folder):
    time.sleep(3)
    return {
        "status_ms": median_ms(Path(sys.executable).with_name("bmsd"), "status", "--socket", f"{folder}/sock"),
        "imports_ms": median_ms(sys.executable, "-c", "import can, cantools, pydantic, structlog, uvloop"),
    }


def main():
    transport = "vcan0" if HAS_VCAN else "a socket pair"
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, over {transport}\n")
    print(f"{'':24}{'CPU a cycle':>14}{'start p99':>12}{'round p99':>12}{'relay p99':>12}{'missed':>8}{'memory':>11}")
    runs, ticks_before = {}, used_and_stolen_ticks()
    for name in ("floor", "textbook"):
        runs[name] = measure("baselines", "96 nodes", BRIEF_S, "calm", name)
        print(f"{name + ', 96 nodes':24}{runs[name]['cpu_ms']:11.2f} ms", flush=True)
    for layout in LAYOUTS:
        run = runs[layout] = measure_daemon(layout, WITH_HISTORY_S if layout == "96 nodes" else BRIEF_S)
        row = "{cpu_ms:11.2f} ms{start_p99_ms:9.1f} ms{round_p99_ms:9.1f} ms{relay_p99_ms:9.1f} ms"
        row += "{missed:8}{memory_mib:7.1f} MiB"
        print(f"{'bmsd, ' + layout:24}{row.format(**run)}", flush=True)
    times = measure_daemon("96 nodes", 10, meanwhile=start_up_times)
    print(f"\nbmsd status takes {times['status_ms']:.0f} ms; the five core imports, {times['imports_ms']:.0f} ms")

    tripping = measure_daemon("96 nodes", TRIPPING_S, "trips")
    from_first_ms, from_last_ms = map(p99_ms, zip(*tripping["trips_s"], strict=True))
    print(
        f"to the opening frame in {len(tripping['trips_s'])} trips at 96 nodes, p99: {from_last_ms:.1f} ms from the "
        f"round's last reply, {from_first_ms:.1f} ms from its first; {tripping['memory_mib']:.1f} MiB"
    )

    used, stolen = map(operator.sub, used_and_stolen_ticks(), ticks_before)
    stolen_share = stolen / (used + stolen)
    print(f"a hypervisor withheld {stolen_share:.0%} of the CPU time asked for; the percentiles include those waits")

    main_run = {key: value for key, value in runs["96 nodes"].items() if key != "trips_s"}
    summary = {
        "cpu_ratio": main_run["cpu_ms"] / runs["textbook"]["cpu_ms"],
        "floor_ratio": runs["floor"]["cpu_ms"] / runs["textbook"]["cpu_ms"],
        "trip_from_last_reply_p99_ms": from_last_ms,
        "trip_from_first_reply_p99_ms": from_first_ms,
        "growth_24_to_240": runs["240 nodes"]["cpu_ms"] / runs["24 nodes"]["cpu_ms"],
        "missed_at_1024_cells": runs["1,024 cells"]["missed"],
        "status_ratio": times["status_ms"] / times["imports_ms"],
        "stolen_share": stolen_share,
    }
    print(json.dumps({key: round(value, 3) for key, value in (summary | main_run).items()}))


if __name__ == "__main__":
    main()
