"""Scores the state of charge on laboratory logs, through the same path as `bmsd replay`.

BMSD_LAB_DATA=FOLDER python -m tests.lab
"""

import contextlib
import io
import itertools
import math
import os
import random
import statistics
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from bmsd.cli import main as bmsd
from bmsd.config.load import parse
from bmsd.config.root import Config
from bmsd.core.types import Readings
from bmsd.logs.replay.run import replay
from tests.logs.reading import read_for_fit

DATA = Path(os.environ.get("BMSD_LAB_DATA", "/nonexistent"))
CONDITIONS = ("clean", "bias+", "bias-", "blind")
CELLS = {"panasonic_18650pf": ("nmc", 2.9973), "a123_lfp": ("lfp", 1.0653)}

# Each model is fitted on the slow and pulse tests and on half of the drive cycles, and scored on the other half.
_SLOW = "ocv_c20_25c hppc_25c hppc_10c hppc_0c cycle1_n10c"
FITS = {
    "panasonic-a": ("panasonic_18650pf", f"{_SLOW} cycle1_25c cycle1_10c cycle4_0c"),
    "panasonic-b": ("panasonic_18650pf", f"{_SLOW} cycle2_25c us06_25c hwfet_10c us06_0c"),
    "a123-a": ("a123_lfp", "ocv_c22_20c dst_20c"),
    "a123-b": ("a123_lfp", "ocv_c22_20c us06_20c"),
}
CASES = {
    "Panasonic 25 °C": [("panasonic-a", "cycle2_25c"), ("panasonic-a", "us06_25c"), ("panasonic-b", "cycle1_25c")],
    "Panasonic 0 and 10 °C": [
        ("panasonic-a", "hwfet_10c"),
        ("panasonic-a", "us06_0c"),
        ("panasonic-b", "cycle1_10c"),
        ("panasonic-b", "cycle4_0c"),
    ],
    "A123 LFP": [("a123-a", "us06_20c"), ("a123-b", "dst_20c")],
}
SHAPES = {
    "raised": lambda soc: 1,
    "lowered": lambda soc: -1,
    "tilted": lambda soc: 2 * soc - 1,
    "waved": lambda soc: -math.sin(2 * math.pi * soc),
}
MAKES = list(itertools.product(SHAPES, (0.5, 2)))  # with the factor on the resistance


def fit(name, folder):
    cell, logs = FITS[name]
    chemistry, capacity_ah = CELLS[cell]
    paths = [str(DATA / cell / f"{log}.csv") for log in logs.split()]
    options = ["--capacity-ah", str(capacity_ah), "--chemistry", chemistry, "--output", str(folder / f"{name}.toml")]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
        assert bmsd(["fit", *paths, *options]) == 0, errors.getvalue()


def degraded(rows, condition, capacity_ah):
    if condition in ("clean", "blind"):
        return rows[int(0.3 * len(rows)) * (condition == "blind") :]
    noise, offset_a = random.Random(0), capacity_ah / 50 * (1 if condition == "bias+" else -1)
    return [
        (time_s, Readings([r.cell_v[0] + noise.gauss(0, 0.002)], r.temperature_c, 1.01 * r.current_a + offset_a), soc)
        for time_s, r, soc in rows
    ]


def of_another_make(pack, shape, resistance):
    """The built-in model, moved by what separates makes, times `shape` of the charge."""
    model, apart_v = pack.cell_model, {"nmc": 0.05, "lfp": 0.02}[pack.chemistry]
    moved_v = [v + apart_v * SHAPES[shape](pct / 100) for pct, v in zip(model.ocv_soc_pct, model.ocv_v, strict=True)]
    ocv_v = list(itertools.accumulate(moved_v, lambda before_v, v: max(v, before_v + 0.0005)))
    branches = [b.model_copy(update={"ohm": [resistance * ohm for ohm in b.ohm]}) for b in model.branches]
    return pack.model_copy(update={"cell_model": model.model_copy(update={"ocv_v": ocv_v, "branches": branches})})


def score(name, log, condition, folder=None, method="kalman", make=None):
    """The RMS error in points, and the share of rows whose truth lay inside the reported uncertainty."""
    cell = FITS[name][0]
    chemistry, capacity_ah = CELLS[cell]
    text = f'[packs.main]\nchemistry = "{chemistry}"\ncells = 1\ncapacity_ah = {capacity_ah}\n'
    text += f'estimation.method = "{method}"\n' + (f'model = "{name}.toml"' if folder else "")
    config = parse(Config, text, "lab", folder or Path())
    rows = degraded(list(read_for_fit(DATA / cell / f"{log}.csv")), condition, capacity_ah)
    pack = of_another_make(config.packs["main"], *make) if make else config.packs["main"]
    decisions = replay((row[:2] for row in rows), pack, config.poll)
    scored_after_s = rows[0][0] + 600 * (condition == "blind")
    errors = [
        (decision.estimate.soc_pct - 100 * soc, decision.estimate.soc_uncertainty_pct)
        for (time_s, _, decision), (_, _, soc) in zip(decisions, rows, strict=True)
        if time_s > scored_after_s
    ]
    inside = statistics.fmean(abs(error) <= bound for error, bound in errors)
    return math.sqrt(statistics.fmean(error**2 for error, _ in errors)), inside


def main():
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor() as pool:
        folder = Path(name)
        list(pool.map(fit, FITS, [folder] * len(FITS)))
        methods = [("fitted", folder, "kalman"), ("built-in", None, "kalman")]
        methods += [("coulomb counting", folder, "coulomb"), ("terminal voltage", folder, "voltage")]
        for case, logs in CASES.items():
            for title, *how in methods:
                jobs = [[pool.submit(score, *log, condition, *how) for log in logs] for condition in CONDITIONS]
                errors = [statistics.fmean(job.result()[0] for job in group) for group in jobs]
                inside = statistics.fmean(job.result()[1] for group in jobs for job in group)
                print(f"| {case} | {title} |", *(f"{error:.2f} |" for error in errors), f"{inside:.0%} |", flush=True)
            jobs = [pool.submit(score, *log, "clean", make=make) for log in logs for make in MAKES]
            errors, insides = zip(*(job.result() for job in jobs), strict=True)
            print(f"{case}, of another make: at worst {max(errors):.2f}, and {min(insides):.0%} inside", flush=True)


if __name__ == "__main__":
    main()
