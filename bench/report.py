"""Measures the comparison of the cells: a report on a month of 16, and the daemon's share at 16 and 1,024.

python -m bench.report
"""

import contextlib
import gc
import io
import json
import tempfile
import time
from itertools import pairwise
from pathlib import Path

from bmsd import cli
from bmsd.config.live import LiveConfig
from bmsd.core.estimation.outliers.detector import OutlierDetector
from bmsd.core.estimation.outliers.diagnosis import diagnose
from bmsd.core.safety.measurements import Measurements, quantity_of
from bmsd.logs.report.gather import gather
from tests.weeks import CAPACITY_AH, failing


def report_s(house, row_s, folder):
    """Each of the house's rows is repeated until the next."""
    with (folder / "log.csv").open("w") as log:
        print("time_s,current_a,temperature_c", *(f"cell{n + 1}_v" for n in range(16)), sep=",", file=log)
        for time_s, current_a, cell_v, _, _ in house.rows:
            rest = ",".join(map(str, [round(current_a, 2), 25, *cell_v]))
            log.writelines(f"{time_s + offset_s:.0f},{rest}\n" for offset_s in range(0, house.step_s, row_s))
    (folder / "bmsd.toml").write_text(f'[packs.main]\nchemistry = "lfp"\ncells = 16\ncapacity_ah = {CAPACITY_AH}\n')
    started_s = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()) as out:
        cli.main(["report", str(folder / "log.csv"), "--config", str(folder / "bmsd.toml")])
    return time.process_time() - started_s, out.getvalue().splitlines()[0]


def daemons_share(cells):
    house = failing("lfp", cells=cells, step_s=3600).live(29)
    points, _ = gather(house.pack, house.rows)
    gc.freeze()  # or the simulator's rows would be collected over and over
    marks_s = [time.process_time(), *(time.process_time() for _ in diagnose(house.pack, points))]
    longest_s = max(after - before for before, after in pairwise(marks_s))

    _, current_a, cell_v, probes_c, _ = house.rows[-1]
    measured = Measurements(quantity_of((), cell_v), quantity_of((), probes_c), cell_v, current_a, None, {}, set())
    outliers, started_s = OutlierDetector(LiveConfig(house.pack)), time.process_time()
    for _ in range(36_000):
        outliers.step(measured, {}, 0.1)
    cycle_s = (time.process_time() - started_s) / 36_000
    return (
        f"{cells} cells: {1e6 * cycle_s:.1f} µs a cycle; {marks_s[-1] - marks_s[0]:.1f} s a day in "
        f"{len(marks_s)} slices of up to {1000 * longest_s:.1f} ms; {len(json.dumps(points)) / 1000:.0f} kB saved"
    )


def main():
    for cells in (16, 1024):
        print(daemons_share(cells), flush=True)
    house = failing("lfp", cells=16, step_s=60).live(30)
    with tempfile.TemporaryDirectory() as name:
        for row_s in (30, 1):
            print("a row every {} s: {:.1f} s, {}".format(row_s, *report_s(house, row_s, Path(name))), flush=True)


if __name__ == "__main__":
    main()
