"""CPU a cycle at 96 nodes, beside an earlier revision and two yardsticks: python -m bench.cpu [REVISION]"""

import argparse
import json
import statistics

from bench.runs import measure_baseline, measure_daemon, pin_to_one_core
from bench.trees import RELEASE, exported

LAYOUT = "96 nodes"
ROUNDS = 4
DAEMON_S = 3.5  # This is one whole turn of bleeding and pausing to measure.
BASELINE_S = 1  # Their cycles are all alike.


def median_and_range(values):
    return f"{statistics.median(values):.2f} ({min(values):.2f} to {max(values):.2f})"


def compare(old_tree, rounds=ROUNDS):
    """The masters take turns, and each ratio is taken within a round, so that a drift of the machine cancels."""
    revision = old_tree.name
    masters = {
        "floor": lambda: measure_baseline("floor", LAYOUT, BASELINE_S),
        "textbook": lambda: measure_baseline("textbook", LAYOUT, BASELINE_S),
        "this tree": lambda: measure_daemon(LAYOUT, DAEMON_S),
        revision: lambda: measure_daemon(LAYOUT, DAEMON_S, tree=old_tree),
        "this tree on a wire": lambda: measure_daemon(LAYOUT, DAEMON_S, "wire"),
        f"{revision} on a wire": lambda: measure_daemon(LAYOUT, DAEMON_S, "wire", tree=old_tree),
    }
    print(f"ms of CPU a cycle at {LAYOUT}: the median of {rounds} rounds, and the range", flush=True)
    rounds_ms = [{master: run()["cpu_ms"] for master, run in masters.items()} for _ in range(rounds)]
    for master in masters:
        print(f"{master:24}{median_and_range([cpu_ms[master] for cpu_ms in rounds_ms])}")

    pairs = {
        "cpu_ratio": ("this tree", "textbook"),
        "release_ratio": ("this tree", revision),
        "release_ratio_on_wire": ("this tree on a wire", f"{revision} on a wire"),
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
    parser.add_argument("--rounds", type=int, choices=range(1, 26), default=ROUNDS, metavar="1-25", help="default: 4")
    args = parser.parse_args()
    pin_to_one_core()
    with exported(args.revision) as old_tree:
        print(json.dumps(compare(old_tree, args.rounds)))


if __name__ == "__main__":
    main()
