"""A cell that starts to leak, in simulated packs and in two real cars."""

import csv
import gzip
from functools import cache

import pytest

from bmsd.config.live import LiveConfig
from bmsd.config.load import load_config
from bmsd.core.estimation.outliers.detector import OutlierDetector
from bmsd.core.estimation.outliers.diagnosis import diagnose
from bmsd.core.estimation.outliers.document import summary_of_cells
from bmsd.core.estimation.outliers.findings import KINDS, Diagnosis, Figure
from bmsd.core.estimation.outliers.least_squares import finish
from bmsd.core.estimation.outliers.onset import Level, gradual_fall
from bmsd.core.estimation.outliers.pack_curve import learn_curve
from bmsd.logs.report.gather import gather
from tests import lab
from tests.core.estimation.test_outliers import watch
from tests.weeks import DAY_S, House


def levels_of(lead_on, days=range(-20, 1)):
    return [Level(day, lead_on(day), 0.002, 0.0) for day in days]


def test_a_ramp_gives_its_start_and_its_depth():
    fall = finish(gradual_fall(levels_of(lambda day: -0.03 - 0.01 * max(0, day + 5))))
    assert (fall.first_day, fall.last_day, fall.depth) == (-5, 0, pytest.approx(0.05))


@pytest.mark.parametrize("days", [range(-20, 1), [*range(-20, -8), *range(-4, 1)]])
def test_a_step_is_no_fall_even_across_a_gap(days):
    assert finish(gradual_fall(levels_of(lambda day: -0.06 * (day > -6), days))) is None


@pytest.mark.parametrize(("chemistry", "bleeds", "days"), [("nmc", False, 4), ("nmc", True, 4), ("lfp", False, 7)])
def test_a_new_leak_is_named_in_days_with_its_size_and_its_start(chemistry, bleeds, days):
    house = House(chemistry, cells=5, bleeds=bleeds).live(24)
    house.leak(3, 1.0)
    (finding,) = summary_of_cells(house.live(days).diagnosis())["findings"]
    assert (finding["name"], finding["cell"]) == ("self_discharge", 3)
    assert finding["value"] == pytest.approx(1.0, abs=0.3)
    assert finding["began_days_ago"] == pytest.approx(days, abs=1.5)


def test_a_leak_that_has_stopped_is_named_until_the_cell_is_replaced():
    house = House("nmc", cells=5).live(16)
    house.leak(3, 1.0)
    house.live(5).leak(3, -1.0)
    assert house.live(7).found() == {("self_discharge", 3)}
    house.replace(3, soc_ahead=0.0)
    assert house.live(3).found() == set()


def test_a_cell_that_drops_once_is_neither_named_nor_called_sound():
    house = House("nmc", cells=5).live(16)
    house.cells[2].soc -= 0.06
    verdict = summary_of_cells(house.live(4).diagnosis())["verdict"]
    assert verdict == "no cell that could be judged stands out; too little to tell of 1 cell"


def test_a_cell_that_a_hidden_balancer_starts_to_bleed_into_line_is_not_leaking():
    house = House("nmc", cells=5)
    house.cells[2].soc += 0.08
    house.live(16).leak(3, 1.0)
    house.live(7).rows = [(*row[:4], None) for row in house.rows]
    assert house.found() == set()


def test_in_a_log_of_trips_the_daemon_names_a_new_leak_and_not_a_steady_offset():
    house = House("nmc", cells=6, step_s=300)
    house.cells[0].soc -= 0.05
    house.live(20).leak(4, 1.0)
    watcher, events, last_s = OutlierDetector(LiveConfig(house.pack)), [], 0.0
    for row in house.live(7).log_only_trips().rows:
        events += watch(watcher, [(*row[:4], {})], row[0] - last_s)
        last_s = row[0]
    assert events == [("warning", "self_discharge", "cell 4")]
    assert "gaps" in watcher.diagnosis.cannot_tell["low_capacity"]


def test_gaps_do_not_squeeze_the_curve():
    house = House("nmc", cells=3, step_s=300).live(14)
    swings = []
    for rows in (house.rows, house.log_only_trips().rows):
        charges = finish(learn_curve(house.pack, gather(house.pack, rows)[0])).charges
        swings.append(max(charges) - min(charges))
    assert swings[1] == pytest.approx(swings[0], rel=0.25)


SURE, OVER = Figure(0.0, 0.01), Figure(2.8, 1.3)


@pytest.mark.parametrize(
    ("figures", "cannot_tell", "verdict"),
    [
        ([SURE] * 3, [], "no cell stands out"),
        ([SURE, SURE, None], [], "no cell that could be judged stands out; too little to tell of 1 cell"),
        ([SURE, OVER, None], [], f"cell 2 is over the limit for {' or '.join(KINDS)}, but that is not certain"),
        ([OVER, OVER, SURE], [], f"2 cells are over the limit for {' or '.join(KINDS)}, but that is not certain"),
        ([SURE, None, None], list(KINDS), "too little to tell"),
        (
            [SURE] * 3,
            ["self_discharge", "low_capacity"],
            "no cell stands out for high_resistance; cannot tell self_discharge or low_capacity",
        ),
    ],
)
def test_the_verdict_covers_only_what_was_judged(figures, cannot_tell, verdict):
    diagnosis = Diagnosis(9, 9, 100, [], dict.fromkeys(cannot_tell, "why"), dict.fromkeys(KINDS, figures))
    diagnosis.limits = dict.fromkeys(KINDS, 1.0)
    assert summary_of_cells(diagnosis)["verdict"] == verdict


@cache
def car(name):
    """Nie and others, Energy 323, 135754 (2025). The columns are time, current, cells, two probes and the SOC."""
    pack = load_config(lab.DATA / "fleet" / f"{name}.toml").packs["main"]
    with gzip.open(lab.DATA / "fleet" / f"{name}.csv.gz", "rt") as file:
        lines = csv.reader(file)
        next(lines)
        rows = ([float(field) if field else None for field in line] for line in lines)
        return pack, gather(pack, ((row[0], row[1], row[2:-3], row[-3:-1], None) for row in rows))[0]


def findings_of(name, day):
    pack, points = car(name)
    return finish(diagnose(pack, [point for point in points if point.time_s < day * DAY_S], False)).findings


@pytest.mark.lab
@pytest.mark.parametrize("day", [92, 112])
def test_the_cell_that_failed_in_a_real_car_is_named(day):
    """By plain regression it lost 0.8 % a day from day 84 to day 91."""
    (finding,) = findings_of("car2", day)
    assert (finding.name, finding.cell) == ("self_discharge", 82)
    assert finding.figure.value == pytest.approx(0.8, abs=0.25)


@pytest.mark.lab
@pytest.mark.parametrize(("name", "day"), [("car2", 45), ("car3", 28)])
def test_steady_offsets_of_30_mv_in_real_cars_are_no_finding(name, day):
    assert findings_of(name, day) == []
