"""The state of charge of two real cars, against their own figure. docs/estimates.md credits the data."""

import csv
import gzip
import math
import statistics

import pytest

from bmsd.config.load import parse
from bmsd.config.root import Config
from bmsd.core.types import Readings
from bmsd.logs.replay.run import replay
from tests import lab

FLEET = lab.DATA / "fleet"

pytestmark = [pytest.mark.lab, pytest.mark.skipif(not FLEET.is_dir(), reason="needs the fleet's logs")]


def rows_of(car, own_pct):
    """Appends the car's own figure to `own_pct`, so that bmsd does not see it."""
    with gzip.open(FLEET / f"{car}.csv.gz", "rt", newline="") as file:
        lines = csv.reader(file)
        next(lines)
        for line in lines:
            time_s, current_a, *cell_v, hot_c, cold_c, pct = [float(field) if field else None for field in line]
            own_pct.append(pct)
            yield time_s, Readings(cell_v, [hot_c, cold_c], current_a)


@pytest.mark.parametrize("car", ["car2", "car3"])
def test_the_charge_follows_the_cars_own_up_to_a_straight_line(car):
    config, own_pct = parse(Config, (FLEET / f"{car}.toml").read_text(), car, FLEET), []
    estimates = [each.estimate for _, _, each in replay(rows_of(car, own_pct), config.packs["main"], config.poll)]
    pairs = [(own, each) for own, each in zip(own_pct, estimates, strict=True) if each.soc_pct is not None]
    slope, intercept = statistics.linear_regression([own for own, _ in pairs], [each.soc_pct for _, each in pairs])
    errors = [(each.soc_pct - slope * own - intercept, each.soc_uncertainty_pct) for own, each in pairs]
    assert len(pairs) > 0.99 * len(estimates)
    assert 0.7 <= slope <= 1.3
    assert math.sqrt(statistics.fmean(error**2 for error, _ in errors)) <= 4
    assert statistics.fmean(abs(error) <= claim for error, claim in errors) >= 0.95
    assert statistics.median(claim for _, claim in errors) <= 20
