import pytest

from bmsd.core.estimation.outliers.evidence import Point
from bmsd.core.estimation.outliers.least_squares import finish
from bmsd.core.estimation.outliers.pack_curve import learn_curve
from tests.core.estimation.house import pack_of


@pytest.mark.parametrize("offset_c", [-0.003, 0.003])
def test_nights_spent_waiting_at_empty_do_not_flatten_the_end_of_the_curve(offset_c):
    """A winter's pack, on a straight curve of 1 V. Its sensor is off only at rest, so no steady drift explains it."""
    points, charge = [], 0.0
    for hour in range(14 * 24):
        step = 0.05 + 0.01 * (hour // 24 % 5)
        moved = ([step] * 4 + [-step] * 4 + [0.0] * 16)[hour % 24]
        charge += moved
        points.append(Point(3600 * hour, 1.0, moved or offset_c, 0.0, False, 0.0, 0.0, 3.3 + charge, 20, 0, "", ""))
    ocv = finish(learn_curve(pack_of("nmc", cells=4), points)).ocv
    assert ocv.slope_v(ocv.lowest, 0.01) == pytest.approx(1, rel=0.25)
