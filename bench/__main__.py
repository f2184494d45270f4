import json
import operator
import os
import platform
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from bench import cpu, leaf, p99_ms, replay
from bench.runs import measure_daemon, pin_to_one_core
from bench.transport import BMW, HAS_VCAN, LAYOUTS, LEAF
from bench.trees import RELEASE, exported

WITH_HISTORY_S, BRIEF_S = 62, 5  # History is written once a minute.
WITH_HISTORY = ("96 nodes", "1,024 cells")
TRIPPING_S = 85  # This is for over two hundred trips.
COLUMNS = {
    "cpu_ms": ("CPU a cycle", "{:.2f} ms"),
    "worst_cpu_ms": ("worst CPU", "{:.1f} ms"),
    "worst_cycle_ms": ("worst cycle", "{:.1f} ms"),
    "start_p99_ms": ("start p99", "{:.1f} ms"),
    "round_p99_ms": ("round p99", "{:.1f} ms"),
    "relay_p99_ms": ("relay p99", "{:.1f} ms"),
    "missed": ("missed", "{}"),
    "memory_mib": ("memory", "{:.1f} MiB"),
}
AT_MOST, AT_LEAST = ("at most", operator.le), ("at least", operator.ge)
TARGETS = {
    "release_ratio": (AT_MOST, 0.8),
    "release_ratio_on_wire": (AT_MOST, 0.8),
    "cpu_ratio": (AT_MOST, 0.25),
    "replay_speed_ratio": (AT_LEAST, 2),
    "memory_mib": (AT_MOST, 55),
    "memory_after_trips_mib": (AT_MOST, 55),
    "worst_cycle_at_1024_cells_ms": (AT_MOST, 380),  # That is its period.
    "missed_at_1024_cells": (AT_MOST, 0),
    "leaf_missed": (AT_MOST, 0),
}


def used_and_stolen_ticks():
    user, nice, system, _, _, irq, softirq, steal = map(int, Path("/proc/stat").read_text().split()[1:9])
    return user + nice + system + irq + softirq, steal


def print_row(name, fields):
    print(f"{name:14}", *(f"{field:>12}" for field in fields), flush=True)


def print_run(layout, run):
    print_row(layout, (form.format(run[key]) if key in run else "" for key, (_, form) in COLUMNS.items()))


def print_targets(summary):
    for key, ((words, meets), target) in TARGETS.items():
        verdict = "met" if meets(summary[key], target) else "NOT MET"
        print(f"{key:30}{round(summary[key], 2):>8}   {f'{words} {target}':14}{verdict}")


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


def trips_and_leaf(core):
    os.sched_setaffinity(0, {core})  # This pins only the thread, and the processes that it starts.
    return measure_daemon("96 nodes", TRIPPING_S, "trips"), measure_daemon(LEAF, WITH_HISTORY_S)


def measure_packs(other_core):
    """The two longest runs take another core meanwhile, if there is one. Returns the runs by layout, and the trips."""
    runs = {}
    print_row("", (title for title, _ in COLUMNS.values()))
    with ThreadPoolExecutor() as pool:
        meanwhile = pool.submit(trips_and_leaf, other_core)
        for layout in LAYOUTS:
            runs[layout] = measure_daemon(layout, WITH_HISTORY_S if layout in WITH_HISTORY else BRIEF_S)
            print_run(layout, runs[layout])
        tripping, runs[LEAF] = meanwhile.result()
    print_run(LEAF, runs[LEAF])
    return runs, tripping


def main():
    transport = "vcan0" if HAS_VCAN else "a socket pair"
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, over {transport}\n")
    other_core, ticks_before = min(os.sched_getaffinity(0)), used_and_stolen_ticks()
    pin_to_one_core()
    with exported(RELEASE) as old_tree:
        ratios = cpu.compare(old_tree)
        print()
        replay_ratio = replay.compare(old_tree, cells=96)
    print()
    runs, tripping = measure_packs(other_core)
    print(f"\n{leaf.describe(runs[LEAF])}")
    from_first_ms, from_last_ms = map(p99_ms, zip(*tripping["trips_s"], strict=True))
    print(
        f"to the opening frame in {len(tripping['trips_s'])} trips at 96 nodes, p99: {from_last_ms:.1f} ms from the "
        f"round's last reply, {from_first_ms:.1f} ms from its first; {tripping['memory_mib']:.1f} MiB"
    )
    times = measure_daemon("96 nodes", 6, meanwhile=start_up_times)
    print(f"bmsd status takes {times['status_ms']:.0f} ms; the five core imports, {times['imports_ms']:.0f} ms")

    used, stolen = map(operator.sub, used_and_stolen_ticks(), ticks_before)
    stolen_share = stolen / (used + stolen)
    print(f"a hypervisor withheld {stolen_share:.0%} of the CPU time asked for; the percentiles include those waits\n")

    summary = ratios | {key: value for key, value in runs["96 nodes"].items() if key != "trips_s"}
    summary |= {
        "replay_speed_ratio": replay_ratio,
        "trips": len(tripping["trips_s"]),
        "memory_after_trips_mib": tripping["memory_mib"],
        "trip_from_last_reply_p99_ms": from_last_ms,
        "trip_from_first_reply_p99_ms": from_first_ms,
        "growth_24_to_240": runs["240 nodes"]["cpu_ms"] / runs["24 nodes"]["cpu_ms"],
        "worst_cycle_at_1024_cells_ms": runs["1,024 cells"]["worst_cycle_ms"],
        "missed_at_1024_cells": runs["1,024 cells"]["missed"],
        "bmw_cpu_ms": runs[BMW]["cpu_ms"],
        **{f"leaf_{key}": runs[LEAF][key] for key in ("cpu_ms", "worst_gap_ms", "missed")},
        "status_ratio": times["status_ms"] / times["imports_ms"],
        "stolen_share": stolen_share,
    }
    print_targets(summary)
    print(json.dumps({key: round(value, 3) for key, value in summary.items()}))


if __name__ == "__main__":
    main()
