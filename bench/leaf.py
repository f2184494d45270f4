"""A Leaf pack behind a byd inverter, and the gaps in its 10 ms keep-alive: python -m bench.leaf [SECONDS]"""

import argparse
import json

from bench.runs import measure_daemon
from bench.transport import LEAF
from bench.trees import compile_tree

MEASURE_S = 62  # History is written once a minute.


def describe(run):
    return (
        f"the Leaf behind a byd inverter, {run['keep_alives']:,} frames of 0x1D4: the worst gap was "
        f"{run['worst_gap_ms']:.1f} ms, and the p99 {run['gap_p99_ms']:.1f} ms; {run['cpu_ms']:.2f} ms of CPU a cycle"
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.leaf", description=__doc__)
    parser.add_argument("seconds", nargs="?", type=float, default=MEASURE_S, help="default: %(default)s")
    seconds = parser.parse_args().seconds
    if not 1 <= seconds <= 86_400:
        parser.error("give from 1 to 86400 seconds")
    compile_tree()
    run = measure_daemon(LEAF, seconds)
    print(describe(run))
    print(json.dumps({key: round(value, 3) for key, value in run.items() if key != "trips_s"}))


if __name__ == "__main__":
    main()
