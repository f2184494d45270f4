import contextlib
import json
import os
import platform
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from bench.transport import HAS_VCAN, LAYOUTS

WITH_HISTORY_S, BRIEF_S = 62, 20  # History is written once a minute.


@contextlib.contextmanager
def started(module, *arguments, keep):
    command = [sys.executable, "-m", f"bench.{module}", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, pass_fds=[keep]) as process:
        try:
            yield process
        finally:
            process.kill()


def measure(module, layout, seconds, argument, meanwhile=dict):
    ours, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    with ours, theirs, started("nodes", layout, theirs.fileno(), keep=theirs.fileno()) as nodes:
        nodes.stdout.readline()
        with started(module, layout, ours.fileno(), seconds, argument, keep=ours.fileno()) as master:
            return meanwhile() | json.loads(master.stdout.read())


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
    runs = {}
    for name in ("floor", "textbook"):
        runs[name] = measure("baselines", "96 nodes", BRIEF_S, name)
        print(f"{name + ', 96 nodes':24}{runs[name]['cpu_ms']:11.2f} ms", flush=True)
    for layout in LAYOUTS:
        with tempfile.TemporaryDirectory() as folder:
            run = runs[layout] = measure("daemon", layout, WITH_HISTORY_S if layout == "96 nodes" else BRIEF_S, folder)
        row = "{cpu_ms:11.2f} ms{start_p99_ms:9.1f} ms{round_p99_ms:9.1f} ms{relay_p99_ms:9.1f} ms"
        row += "{missed:8}{memory_mib:7.1f} MiB"
        print(f"{'bmsd, ' + layout:24}{row.format(**run)}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        times = measure("daemon", "96 nodes", 10, folder, lambda: start_up_times(folder))
    print(f"\nbmsd status takes {times['status_ms']:.0f} ms; the five core imports, {times['imports_ms']:.0f} ms")

    main_run = runs["96 nodes"]
    summary = {
        "cpu_ratio": main_run["cpu_ms"] / runs["textbook"]["cpu_ms"],
        "floor_ratio": runs["floor"]["cpu_ms"] / runs["textbook"]["cpu_ms"],
        "growth_24_to_240": runs["240 nodes"]["cpu_ms"] / runs["24 nodes"]["cpu_ms"],
        "missed_at_1024_cells": runs["1,024 cells"]["missed"],
        "status_ratio": times["status_ms"] / times["imports_ms"],
    }
    print(json.dumps({key: round(value, 3) for key, value in (summary | main_run).items()}))


if __name__ == "__main__":
    main()
