"""The gaps between a Leaf pack's 10 ms keep-alive frames, as the daemon sends them: python -m bench.leaf [SECONDS]"""

import argparse
import json

from bench.runs import measure_daemon
from bench.transport import LEAF

MEASURE_S = 62  # History is written once a minute.


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.leaf", description=__doc__)
    parser.add_argument("seconds", nargs="?", type=float, default=MEASURE_S, help="default: %(default)s")
    seconds = parser.parse_args().seconds
    if not 1 <= seconds <= 86_400:
        parser.error("give from 1 to 86400 seconds")
    run = measure_daemon(LEAF, seconds)
    print(
        f"{run['keep_alives']:,} frames of 0x1D4 in {seconds:g} s: the worst gap was {run['worst_gap_ms']:.1f} ms, "
        f"and the p99 {run['gap_p99_ms']:.1f} ms; {run['cpu_ms']:.2f} ms of CPU a cycle"
    )
    print(json.dumps({key: round(value, 3) for key, value in run.items() if key != "trips_s"}))


if __name__ == "__main__":
    main()
