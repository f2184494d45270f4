"""CPU a cycle at 96 nodes, beside an earlier revision and two yardsticks: python -m bench.cpu [REVISION]"""

import argparse
import json
import statistics
import tempfile
from pathlib import Path

from bench.runs import measure_baseline, measure_daemon, pin_to_one_core
from bench.trees import RELEASE, export

LAYOUT = "96 nodes"
ROUNDS = 5
DAEMON_S = 7  # two whole turns of bleeding and pausing to measure
BASELINE_S = 2  # Their cycles are all alike.


def median_and_range(values):
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def compare(revision=RELEASE, rounds=ROUNDS):
    """The masters take turns, and each ratio is taken within a round, so that a drift of the machine cancels."""
    with tempfile.TemporaryDirectory() as name:
        old_tree = Path(name, "old")
        export(revision, old_tree)
        masters = {
            "floor": lambda: measure_baseline("floor", LAYOUT, BASELINE_S),
            "textbook": lambda: measure_baseline("textbook", LAYOUT, BASELINE_S),
            "this tree": lambda: measure_daemon(LAYOUT, DAEMON_S),
            revision: lambda: measure_daemon(LAYOUT, DAEMON_S, tree=old_tree),
        }
        print(f"ms of CPU a cycle at {LAYOUT}: the median of {rounds} rounds, and the range", flush=True)
        rounds_ms = [{master: run()["cpu_ms"] for master, run in masters.items()} for _ in range(rounds)]
    for master in masters:
        print(f"{master:24}{median_and_range([cpu_ms[master] for cpu_ms in rounds_ms])}")

    pairs = {
        "cpu_ratio": ("this tree", "textbook"),
        "release_ratio": ("this tree", revision),
        "release_cpu_ratio": (revision, "textbook"),
        "floor_ratio": ("floor", "textbook"),
    }
    medians = {}
    for key, (master, yardstick) in pairs.items():
        ratios = [cpu_ms[master] / cpu_ms[yardstick] for cpu_ms in rounds_ms]
        print(f"{key:24}{median_and_range(ratios)}: {master} over {yardstick}", flush=True)
        medians[key] = round(statistics.median(ratios), 3)
    return medians


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.cpu", description=__doc__)
    parser.add_argument("revision", nargs="?", default=RELEASE, help="default: %(default)s")
    parser.add_argument("--rounds", type=int, choices=range(1, 26), default=ROUNDS, metavar="1-25", help="default: 5")
    args = parser.parse_args()
    pin_to_one_core()
    print(json.dumps(compare(args.revision, args.rounds)))


if __name__ == "__main__":
    main()
