"""Replay's speed beside that of an earlier revision: python -m bench.replay [REVISION]"""

import argparse
import csv
import io
import random
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from bench.runs import pin_to_one_core
from bench.trees import RELEASE, ROOT, exported
from bmsd.core.curves import interpolate

ROWS = {1: 40_000, 16: 15_000, 96: 10_000}  # for each number of cells
ROUNDS = 3
CAPACITY_AH = 50
OCV_SOC, OCV_V = (0.1, 0.3, 0.5, 0.6, 0.8, 1.0), (3.33, 3.545, 3.668, 3.77, 3.95, 4.18)


def currents_a(rng, rows):
    """Drives from 85 % to 25 %, charges back, and sets off again."""
    soc, demand_a, current_a, is_charging = 0.85, 0.0, 0.0, False
    for _ in range(rows):
        is_charging = soc < (0.85 if is_charging else 0.25)
        if rng.random() < 0.1:
            demand_a = CAPACITY_AH * rng.choice([0, rng.uniform(-1.5, 0.4)])
        wanted_a = CAPACITY_AH / 2 if is_charging else demand_a
        current_a += 0.6 * (wanted_a - current_a)
        soc += current_a / 3600 / CAPACITY_AH
        yield current_a


def write_log(path, cells, rows):
    rng = random.Random(cells)
    socs = [rng.uniform(0.84, 0.86) for _ in range(cells)]
    capacities_ah = [CAPACITY_AH * rng.uniform(0.97, 1.03) for _ in range(cells)]
    ohms = [0.1 / CAPACITY_AH * rng.uniform(0.9, 1.1) for _ in range(cells)]
    slow_a = warming_k = 0.0
    with path.open("w") as log:
        names = [f"cell{number}_v" for number in range(1, cells + 1)]
        print("time_s", "current_a", "temperature_c", *names, sep=",", file=log)
        for time_s, current_a in enumerate(currents_a(rng, rows)):
            slow_a += (current_a - slow_a) / 60
            warming_k += (15 * (current_a / CAPACITY_AH) ** 2 - warming_k) / 600
            fields = [time_s, f"{current_a:.2f}", f"{22 + warming_k:.1f}"]
            for cell in range(cells):
                socs[cell] += current_a / 3600 / capacities_ah[cell]
                cell_v = interpolate(OCV_SOC, OCV_V, socs[cell]) + ohms[cell] * (current_a + 0.7 * slow_a)
                fields.append(f"{rng.gauss(cell_v, 0.0005):.4f}")
            print(*fields, sep=",", file=log)


def children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def replay(tree, log, config):
    """The whole command's CPU time, and its output by column."""
    command = [sys.executable, "-m", "bmsd", "replay", log, "--config", config]
    before_s = children_cpu_s()
    result = subprocess.run(command, cwd=tree, capture_output=True, text=True, check=False)
    cpu_s = children_cpu_s() - before_s
    if result.returncode:
        sys.exit(f"replay failed in {tree}:\n{result.stderr}")
    columns = zip(*csv.reader(io.StringIO(result.stdout)), strict=True)
    return cpu_s, {name: values for name, *values in columns}


def compare(old_tree, cells, rounds=ROUNDS):
    """Returns how many times as fast this tree is."""
    with tempfile.TemporaryDirectory() as folder:
        return take_turns(old_tree, Path(folder), cells, rounds)


def take_turns(old_tree, folder, cells, rounds):
    log, config, rows = folder / "drive.csv", folder / "bmsd.toml", ROWS[cells]
    write_log(log, cells, rows)
    config.write_text(f'[packs.main]\nchemistry = "nmc"\ncells = {cells}\ncapacity_ah = {CAPACITY_AH}\n')
    old_s, new_s, differing = [], [], set()
    for _ in range(rounds):
        cpu_s, old_columns = replay(old_tree, log, config)
        old_s.append(cpu_s)
        cpu_s, new_columns = replay(ROOT, log, config)
        new_s.append(cpu_s)
        differing |= {name for name, values in old_columns.items() if new_columns.get(name) != values}
    ratios = [old / new for old, new in zip(old_s, new_s, strict=True)]
    print(
        f"replay of {rows:,} rows of a {cells}-cell log, by CPU time, median of {rounds}: "
        f"{rows / statistics.median(old_s):,.0f} rows/s in {old_tree.name}, "
        f"{rows / statistics.median(new_s):,.0f} now; "
        f"ratio {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}); "
        + (f"columns differ: {', '.join(sorted(differing))}" if differing else "columns identical"),
        flush=True,
    )
    return statistics.median(ratios)


def main():
    parser = argparse.ArgumentParser(prog="python -m bench.replay", description=__doc__)
    parser.add_argument("revision", nargs="?", default=RELEASE, help="default: %(default)s")
    parser.add_argument("--rounds", type=int, choices=range(1, 10), default=ROUNDS, metavar="1-9", help="default: 3")
    args = parser.parse_args()
    pin_to_one_core()
    with exported(args.revision) as old_tree:
        for cells in ROWS:
            compare(old_tree, cells, args.rounds)


if __name__ == "__main__":
    main()
